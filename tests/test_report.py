"""The HTML page, in headless Chromium where that is installed."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from arrays import discs, named, scored
from toys import CALIBRATION, NEW, Model, calibrated, loader, logged_in_test, predicted, tolerating

from lightning_compass import Area, Calibrator, CompassWarning, Dice, Outline, cohort_mean

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = '<img src=x onerror="document.title=1">&amp;'
IDS = [NAME, *(f"scan {number}" for number in range(12, 0, -1))]
LOOK = """<script>
const rows = () => [...document.querySelectorAll(".cases tbody tr")];
const sorted = (column) => {
  document.querySelectorAll(".cases th button")[column].click();
  return rows().map((row) => row.cells[0].firstChild.textContent);
};
const seen = {
  orders: [sorted(1), sorted(1), sorted(0)],
  heading: document.querySelector("h3").textContent,
  images: document.images.length,
  bars: rows().map((row) => row.querySelector(".bar i").offsetWidth),
  overflows: document.documentElement.scrollWidth > innerWidth,
};
document.body.textContent = JSON.stringify(seen);
</script>"""


def text_of(path="page.html"):
    body = re.sub(r"<(style|script)>.*?</\1>", "", Path(path).read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def seen_in_chromium(script, width=1280):
    """What a script at the end of the page puts in the body's place."""
    Path("probed.html").write_text(Path("page.html").read_text("utf-8").replace("</body>", script), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += f" --disable-component-update --disable-sync --dump-dom --window-size={width},900"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    here = Path.cwd()
    line = [CHROMIUM, *flags.split(), f"--user-data-dir={here / 'profile'}", (here / "probed.html").as_uri()]
    dom = subprocess.run(line, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


def tables_of(path="page.html"):
    """Each table's rows of texts, with the headings first."""
    tables = []
    for table in re.findall("<table.*?</table>", Path(path).read_text("utf-8"), flags=re.DOTALL):
        rows = [re.findall("<t[dh]\\b[^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr.*?</tr>", table)]
        tables.append([[html.unescape(re.sub("<[^>]*>", "", cell)) for cell in row] for row in rows])
    return tables


def strips(count, structures, seed):
    """Label maps with a strip of each structure, whose lengths differ a thousandfold, and their truths."""
    random = np.random.default_rng(seed)
    masks, truths = [], []
    for _ in range(count):
        lengths = np.exp(random.uniform(0, 7, structures)).astype(int)
        labels = (np.arange(1100) < lengths[:, None]) * np.arange(1, structures + 1)[:, None]
        masks.append(np.pad(labels, 1).astype(np.uint8))
        truths.append(
            {f"{NAME}{label}": 1.21 * length * random.uniform(0.8, 1.2) for label, length in enumerate(lengths, 1)}
        )
    return masks, truths


def study_of_strips(structures, cases):
    metrics = {f"{NAME}{label}": Area(label, unit="mm2", spacing=1.1) for label in range(1, structures + 1)}
    with tolerating():
        calibrator = Calibrator(metrics).calibrate(*strips(30, structures, seed=0))
        measured = calibrator.measure(*strips(40, structures, seed=1), table={"site": [NAME, "south"] * 20})
        calibrator.test(measured)
        calibrator.predict(measured[[index % 40 for index in range(cases)]])
    return calibrator


def test_it_opens_with_the_promise_and_holds_the_latest_results():
    compass = calibrated(Model(), outline=Outline())
    compass.report("page.html")
    assert (
        "39 that calibrated, each interval holds the true value with a probability of at least 90%." in text_of()[:200]
    )
    assert "Test" not in text_of()
    logged, area = logged_in_test(compass, Model()), predicted(compass, Model())["area"]
    compass.report("page.html")
    assert f"13 {logged['compass/area/coverage']:.1%}" in text_of()
    assert f"outer for {logged['compass/outline/outer_coverage']:.1%}" in text_of()
    assert f"0 {area.estimate[0]:.1f} {area.lower[0]:.1f} {area.upper[0]:.1f}" in text_of()
    assert "cohort" not in text_of()
    compass.report("page.html", cohort=True)
    assert f"{float(cohort_mean(compass.scores['area'], area).upper):.1f}" in text_of().partition("cohort")[2]
    assert not re.search(r"https?:|//\w", re.sub('"data:image/png[^"]*"', "", Path("page.html").read_text("utf-8")))
    compass.alpha = 0.2
    with pytest.raises(ValueError, match="two promises"):
        compass.report("page.html")


def test_warnings_come_first_and_unusual_cases_are_marked():
    compass = calibrated(Model())
    with pytest.warns(CompassWarning, match="unlike"):
        compass.predict(Model(), loader([case | {"image": 9 * case["image"]} for case in NEW]))
    compass.report("page.html")
    assert text_of().index("Warning. These 13 cases are unlike") < text_of().index("Calibration")
    assert (
        Path("page.html").read_text("utf-8").count("<mark>") == (compass.predicted["area"].typicality <= 0.05).sum() > 0
    )


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_in_a_browser_it_sorts_and_names_stay_text():
    with tolerating():
        compass = calibrated(Model(), CALIBRATION, metric={"<b>area": Area()})
        area = predicted(compass, Model())["<b>area"]
    compass.report("page.html", ids=IDS)
    seen = seen_in_chromium(LOOK)
    rising, falling = ([area.estimate[IDS.index(name)] for name in order] for order in seen["orders"][:2])
    assert rising == sorted(area.estimate) == falling[::-1]
    assert seen["orders"][2] == [NAME, *IDS[:0:-1]]
    assert (seen["heading"], seen["images"], seen["overflows"]) == ("<b>area (px)", 0, False)
    assert min(seen["bars"]) > 1


def test_the_cohort_counts_a_case_that_calibrated_once_and_shows_its_doubts():
    compass, texts = calibrated(Model(), CALIBRATION[:12]), []
    with tolerating(""):
        for cases in (NEW, CALIBRATION[:12] + NEW):
            compass.predict(Model(), loader(cases))
            compass.report("page.html", cohort=True)
            texts.append(re.search(r"estimates alone area px \S+ \S+ \S+", text_of())[0])
    assert texts[0] == texts[1]
    assert "Warning. The cohort's mean rests on 12" in text_of()


def test_it_opens_with_the_warned_the_lowest_dice_bounds_and_the_most_unusual():
    logits, masks = discs(60)
    calibrator = Calibrator({"area": Area(), "dice": Dice()}).calibrate(scored(logits), masks)
    new = discs(30, seed=1)[0]
    new[7] = -5
    with tolerating():
        found = calibrator.predict(named(scored(new)))
    calibrator.report("page.html")
    warned, lowest, unusual = tables_of()[:3]
    assert warned[1:] == [["case7", "area, dice: empty prediction"]]
    assert [float(row[2]) for row in lowest[1:]] == pytest.approx(found["dice"].lower.sort().values[:6], abs=5e-4)
    assert [float(row[1]) for row in unusual[1:]] == pytest.approx(found["area"].typicality.sort().values[:6], abs=5e-4)
    assert unusual[1][0] == "case7"


def test_every_column_has_one_number_of_decimals():
    study_of_strips(structures=3, cases=40).report("page.html", cohort=True, by="site", threshold=100)
    columns = [column[1:] for table in tables_of() for column in zip(*table, strict=True)]
    of_numbers = [column for column in columns if all(re.fullmatch(r"([-\d,.%]+( to )?)+", cell) for cell in column)]
    assert len(of_numbers) > 80
    assert any("1," in cell for column in of_numbers for cell in column)
    for column in of_numbers:
        numbers = [number for cell in column for number in cell.split(" to ")]
        assert len({len(number.rstrip("%").partition(".")[2]) for number in numbers}) == 1, column


def test_without_matplotlib_it_keeps_its_tables_and_says_how_to_get_the_plots(monkeypatch):
    calibrator = study_of_strips(structures=1, cases=5)
    calibrator.report("plotted.html")
    assert Path("plotted.html").read_text("utf-8").count("<img ") == 3
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    calibrator.report("page.html")
    assert tables_of() == tables_of("plotted.html")
    assert "pip install matplotlib" in text_of()
    assert "pip install" not in text_of("plotted.html")
    assert "<img " not in Path("page.html").read_text("utf-8")


@pytest.mark.slow
def test_a_large_study_is_summarised():
    study_of_strips(structures=117, cases=2000).report("page.html", by="site")
    page = Path("page.html").read_text("utf-8")
    assert len(page) < 3_000_000
    assert page.count("<tr") < 2500
    assert page.count("<img ") == 18
    assert "234,000 intervals" in text_of()
    assert sum(len(table) == 1 + 117 for table in tables_of()) == 5


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
@pytest.mark.parametrize("width", [1280, 760], ids=["laptop", "printed page"])
def test_in_a_browser_a_validation_shows_its_plots_and_fits_the_width(width):
    study_of_strips(structures=2, cases=40).report("page.html", by="site", threshold=100)
    seen = seen_in_chromium(
        """<script>addEventListener("load", () => {
          const boxes = [document.documentElement, ...document.querySelectorAll(".table")];
          document.body.textContent = JSON.stringify({
            drawn: [...document.images].map((image) => image.naturalWidth > 0 && image.width > 200),
            overflowing: boxes.filter((box) => box.scrollWidth > box.clientWidth).length,
            title: document.title,
            requests: performance.getEntriesByType("resource").length,
          });
        });</script>""",
        width,
    )
    assert seen == {"drawn": [True] * 6, "overflowing": 0, "title": "Measurements with intervals", "requests": 0}
