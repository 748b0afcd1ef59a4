"""Running the manual's examples as a reader would.

A block marked ``python`` or ``sh`` is run, and a block marked ``text`` shows what the block before it prints. If its
last line is ``...``, it shows only the first lines. Commands that the tests do not run are marked ``console``.

After a change to what the package prints, ``python tests/manual.py`` rewrites the shown output and, with Chromium, the
tutorials' pictures of the report.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))

import sample_data  # noqa: E402
from arrays import discs  # noqa: E402
from monai.networks.nets import UNet  # noqa: E402
from saved import describe, run  # noqa: E402
from toys import BESIDE_THE_POINT, Model, lesions, loader, tolerating  # noqa: E402

PATHS = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = {path.relative_to(ROOT).as_posix().removeprefix("docs/"): path for path in PATHS}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
MORE = "...\n"


@dataclass
class Output:
    """A ``text`` block, where it stands in its page, and what was really printed."""

    shown: str
    span: tuple[int, int]
    printed: str


class Segmenter(Model):
    def __init__(self):
        super().__init__(UNet(2, 1, 1, (4, 8, 8), (2, 2), num_res_units=1, norm="batch"))


def read(page):
    return PAGES[page].read_text("utf-8")


def blocks(page, language):
    return [code for marked, code in BLOCK.findall(read(page)) if marked == language]


def run_page(page, study):
    """Run a page's blocks in the working folder, with a copy of the sample ``study``, and return its outputs."""
    is_tutorial = page.startswith("tutorials/")
    names = {}
    if not is_tutorial:  # a tutorial makes all that it needs
        shutil.copytree(study, "study")
        names = _make_readers_objects()
        _lay_out_other_folders()

    outputs = []
    printed = None
    for block in BLOCK.finditer(read(page)):
        language, code = block.groups()
        if language == "python":
            with redirect_stdout(io.StringIO()) as stream, _allowing_toy_warnings(is_tutorial):
                exec(code, names)
            printed = stream.getvalue()
        elif language == "sh":
            printed = "".join(_run_command(line) for line in code.replace("\\\n", "").splitlines())
        elif language == "text":
            if code.endswith(MORE):
                printed = "".join(printed.splitlines(keepends=True)[: code.count("\n") - 1]) + MORE
            outputs.append(Output(code, block.span(2), printed))
    return outputs


@contextmanager
def _allowing_toy_warnings(is_tutorial):
    """A guide's ``model`` is untrained. A tutorial must give no warning at all."""
    if is_tutorial:
        yield
    else:
        with tolerating(*BESIDE_THE_POINT, "overlap too little"):
            yield


def _run_command(line):
    match shlex.split(line):
        case ["lightning-compass", *arguments]:
            done = run(shlex.join(arguments))
            assert "warning" not in done.err, done.err
            return done.out
        case ["python", "examples/sample_data.py", folder]:
            sample_data.main([folder])
            return ""
        case ["head", "-n", count, path]:
            return "".join(f"{row}\n" for row in Path(path).read_text("utf-8-sig").splitlines()[: int(count)])
    raise AssertionError(f"The tests cannot run {line!r}. Teach them to, or mark its block as console.")


def _make_readers_objects():
    """What the guides take for the reader's own."""
    names = {"model": Segmenter(), "image": lesions(1)[0]["image"][None]}
    for seed, split in enumerate(("train", "calibration", "test", "new", "val")):
        cases = lesions(48, seed)
        for index, case in enumerate(cases):
            case |= {"site": ("north", "south")[index % 2], "patient": f"{split}{index // 4}", "visit": 1 + index % 2}
        names[f"{split}_loader"] = loader(cases, 24)
    names["logits"], names["masks"] = discs(96)
    names["new_logits"] = discs(4, seed=1)[0]
    names["folds"] = [(Segmenter(), names[f"{split}_loader"]) for split in ("calibration", "val")]
    return names


def _lay_out_other_folders():
    """Some of the sample's masks again, as BIDS and nnU-Net would have them."""
    result = "nnUNet_results/Dataset004/nnUNetTrainer__nnUNetPlans__3d_fullres"
    describe(result, {"background": 0, "lesion": 1})
    for index, prediction in enumerate(sorted(Path("study/calibration/predictions").iterdir())[:24]):
        label = Path("study/calibration/labels", prediction.name)
        in_bids = f"sub-{index // 2:02d}/ses-{1 + index % 2}/anat/lesion_dseg.nii.gz"
        copies = {
            f"network/{in_bids}": prediction,
            f"manual/{in_bids}": label,
            f"{result}/fold_{index % 2}/validation/{prediction.name}": prediction,
            f"labelsTr/{label.name}": label,
        }
        for path, original in copies.items():
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(original, path)


def _update(page, study):
    text = read(page)
    for output in reversed(run_page(page, study)):
        text = text[: output.span[0]] + output.printed + text[output.span[1] :]
    PAGES[page].write_text(text, "utf-8")

    chromium = shutil.which("chromium")
    if page.startswith("tutorials/") and chromium:
        picture = ROOT / "docs" / "pictures" / f"report-{Path(page).stem}.png"
        options = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
        options += ["--user-data-dir=profile", "--window-size=1000,860", f"--screenshot={picture}"]
        subprocess.run([chromium, *options, Path("report.html").resolve().as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sample_data.write_study(Path(scratch, "study"))
        for page in sys.argv[1:] or PAGES:
            if blocks(page, "text"):
                os.chdir(tempfile.mkdtemp(dir=scratch))
                _update(page, Path(scratch, "study"))
        os.chdir(ROOT)
