"""The manual is true: its examples run and print what it shows, and what it names exists."""

import ast
import dataclasses
import inspect
import re
import sys
from pathlib import Path

import pytest
import pytorch_lightning
import sample_data
from lightning.pytorch.cli import LightningCLI
from manual import PAGES, ROOT, Segmenter, blocks, read, run_page
from matplotlib import pyplot
from toys import QUIET

import lightning_compass
from lightning_compass import plots
from lightning_compass.conformal.luck import compute_expected_coverage

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")
PUBLIC = {name: getattr(lightning_compass, name) for name in lightning_compass.__all__}
PUBLIC |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample") / "study"
    sample_data.write_study(folder)
    return folder


def words_and_numbers(text):
    return NUMBER.sub("0", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") or blocks(page, "sh")])
def test_the_examples_run_and_print_what_is_shown(page, study):
    for output in run_page(page, study):
        shown_words, shown_numbers = words_and_numbers(output.shown)
        words, numbers = words_and_numbers(output.printed)
        assert words, "A text block must follow a block that prints."
        assert words == shown_words, f"Run python tests/manual.py {page}"
        # Another processor may round a logit to the other side of the threshold.
        assert numbers == pytest.approx(shown_numbers, rel=0.01, abs=0.011), f"Run python tests/manual.py {page}"
    pyplot.close("all")


def test_the_yaml_builds_the_callbacks(monkeypatch):
    Path("config.yaml").write_text(*blocks("guides/saving.md", "yaml"))
    Path("my_project.py").write_text("def segment(module, batch): ...")
    monkeypatch.syspath_prepend(Path())
    monkeypatch.setattr(sys, "argv", ["cli"])
    cli = LightningCLI(Segmenter, run=False, args=["--config", "config.yaml"], trainer_defaults=QUIET)
    assert cli.trainer.callbacks[0].metric.unit == "mL"
    assert cli.trainer.callbacks[0].segment.__module__ == "my_project"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_in_the_repository(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", read(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_source_file_that_is_named_exists():
    folders = ("lightning_compass", "tests", "benchmarks", "examples", "docs")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    existing = "".join(f"{path.as_posix()}\n" for path in sources)
    naming = [path for path in PAGES.values() if path.name != "CHANGELOG.md"]
    naming += (ROOT / "lightning_compass").rglob("*.py")
    missing = set()
    for path in naming:
        for name in re.findall(r"`(\w[\w/]*\.py)\b", path.read_text("utf-8")):
            if f"/{name}\n" not in existing:
                missing.add(f"{name} in {path.name}")
    assert not missing


def test_the_warnings_page_quotes_real_messages():
    texts = []
    for path in (ROOT / "lightning_compass").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                texts.append(node.value)
    source = "\n".join(texts)
    quotes = re.findall(r'"([^"]+)"', "".join(re.findall(r'^\| (".*?") \|', read("warnings.md"), re.MULTILINE)))
    assert len(quotes) > 90
    assert [quote for quote in quotes if quote not in source] == []


def test_the_reference_has_every_public_name():
    text = "".join(read(page) for page in PAGES if page.startswith("reference/"))
    assert sorted(re.findall(r"^::: lightning_compass\.(\S+)", text, re.MULTILINE)) == sorted(PUBLIC)


def undocumented_arguments(function, docstring):
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in names if not re.search(rf"^ +\*{{0,2}}{name}: ", docstring or "", re.MULTILINE)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_every_argument_and_an_example(name):
    public = PUBLIC[name]
    assert ">>> " in public.__doc__
    if name in ("CompassWarning", "LesionIntervals", "Measurements"):  # users get these, and never make them
        return
    fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
    internal = {field.name for field in fields if not field.repr}
    assert set(undocumented_arguments(public, public.__doc__)) <= internal


@pytest.mark.parametrize("name", ["CompassCallback", "Calibrator", "IntervalWriter", "Prediction"])
def test_a_public_method_has_every_argument(name):
    for method_name in vars(PUBLIC[name]):
        method = getattr(PUBLIC[name], method_name)
        is_lightnings = hasattr(pytorch_lightning.Callback, method_name)
        if callable(method) and not method_name.startswith("_") and not is_lightnings:
            assert method.__doc__, method_name
            assert undocumented_arguments(method, method.__doc__) == [], method_name


def test_the_table_of_coverage_by_size_is_right():
    rows = re.findall(r"\| (\d+) \| (\d+)% to (\d+)% \|", read("concepts.md"))
    assert len(rows) == 5
    for n, *ends in rows:
        assert [f"{100 * end:.0f}" for end in compute_expected_coverage(int(n), 0.1, None)[1:]] == ends
