const names = new Intl.Collator(undefined, { numeric: true });
const endless = { inf: Infinity, "-inf": -Infinity };

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const cell = (row) => row.cells[heading.cellIndex];
  const value = (row) => endless[cell(row).dataset.value] ?? Number(cell(row).dataset.value);
  const byName = (a, b) => sign * names.compare(cell(a).firstChild.textContent, cell(b).firstChild.textContent);
  // Cases with no value come last either way.
  const byValue = (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0;
  for (const row of [...table.tBodies[0].rows].sort(heading.matches(".number") ? byValue : byName)) table.tBodies[0].append(row);
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const button of document.querySelectorAll(".cases th button")) {
  button.parentElement.addEventListener("click", () => sortBy(button.parentElement));
}
