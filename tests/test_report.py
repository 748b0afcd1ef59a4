"""The HTML page, in headless Chromium where that is installed."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from toys import CALIBRATION, NEW, Model, calibrated, loader, logged_in_test, predicted, tolerating

from lightning_compass import Area, CompassWarning, Outline, cohort_mean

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
    assert f"0 {area.estimate[0]:.4g} {area.lower[0]:.4g} {area.upper[0]:.4g}" in text_of()
    assert "cohort" not in text_of()
    compass.report("page.html", cohort=True)
    assert f"{float(cohort_mean(compass.scores['area'], area).upper):.4g}" in text_of().partition("cohort")[2]
    assert not re.search(r"https?:|//\w", Path("page.html").read_text("utf-8"))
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
def test_in_a_browser_it_sorts_and_names_stay_text(tmp_path):
    with tolerating():
        compass = calibrated(Model(), CALIBRATION, metric={"<b>area": Area()})
        area = predicted(compass, Model())["<b>area"]
    compass.report("page.html", ids=IDS)
    Path("page.html").write_text(Path("page.html").read_text("utf-8").replace("</body>", LOOK), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(line, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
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
