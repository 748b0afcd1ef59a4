"""What the command takes."""

import argparse
import re
from pathlib import Path

from lightning_compass import __version__
from lightning_compass.store.folder import MEASURES
from lightning_compass.workflow.saved_calibration import MOST_OUTLINED

_PREDICTIONS = "a folder of masks, an nnU-Net result or output folder, or TotalSegmentator's output"


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        prog="lightning-compass",
        description="Conformal intervals for volumes and other measurements of saved segmentation masks.",
        epilog="The exit status is 0 if all went well, 1 if some cases were left out, and 2 if nothing was written.",
    )
    whole.add_argument("--version", action="version", version=__version__)
    verbs = whole.add_subparsers(dest="verb", required=True)
    _add_calibrate(verbs.add_parser("calibrate", help="learn the errors of predictions that have labels"))
    _add_predict(verbs.add_parser("predict", help="write a table of intervals for new predictions"))
    for verb in verbs.choices.values():
        verb.add_argument("--images", type=Path, metavar="FOLDER", help="the scans, named as their masks")
        verb.add_argument("--masks-only", action="store_true", help="do without saved probabilities")
        verb.add_argument("--workers", type=_count, default=1, metavar="N", help="cases read at once (default: 1)")
    return whole


def _add_calibrate(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("labels", type=Path, metavar="LABELS", help="a folder of true masks, or a table of values")
    verb.add_argument("--out", type=Path, required=True, metavar="FILE", help="the calibration to write, as JSON")
    verb.add_argument("--alpha", type=_rate, default=0.1, help="the miss rate (default: 0.1, for 90%% coverage)")
    verb.add_argument(
        "--measure",
        type=_measures,
        action="extend",
        default=[],
        metavar="NAMES",
        help=f"one or more of {', '.join(MEASURES)}, with commas (default: volume, or area for pictures)",
    )
    verb.add_argument(
        "--structures",
        type=_structures,
        action="extend",
        default=[],
        metavar="NAMES",
        help="those to measure, as liver,spleen; whole=1+2 makes a structure of those labels",
    )
    verb.add_argument("--patients", type=Path, metavar="TABLE", help="each case's patient; one scan of each calibrates")
    verb.add_argument(
        "--outlines",
        action=argparse.BooleanOptionalAction,
        help=f"learn an inner and an outer mask too; done unasked for up to {MOST_OUTLINED} structures",
    )
    verb.add_argument("--tolerance", type=_share, default=0.05, help="how much an outline may be off (default: 0.05)")


def _add_predict(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("calibration", type=Path, metavar="FILE", help="what calibrate wrote")
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("--out", type=Path, required=True, metavar="TABLE", help="the CSV file to write")
    verb.add_argument("--alpha", type=_rate, help="another miss rate than the calibration's")
    verb.add_argument("--outlines", type=Path, metavar="FOLDER", help="write each structure's inner and outer mask")
    verb.add_argument("--cohort", action="store_true", help="print the population's mean, if the cases are a sample")
    verb.add_argument("--report", type=Path, metavar="PAGE", help="write one HTML file, with pictures given --images")


def _rate(text: str) -> float:
    if not re.fullmatch(r"0?[.,]\d+|\de-\d+", text) or not 0 < (rate := float(text.replace(",", "."))) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a miss rate between 0 and 1, such as 0.1 for 90% coverage")
    return rate


def _share(text: str) -> float:
    if not re.fullmatch(r"0|0?[.,]\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share from 0 to under 1, such as 0.05 for 5%")
    return float(text.replace(",", "."))


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return max(1, int(text))


def _measures(text: str) -> list[str]:
    names = [each.strip().lower().replace("_", "-").removesuffix("-mean") for each in text.split(",")]
    if unknown := [name for name in names if name not in MEASURES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is unknown. Choose from {', '.join(MEASURES)}")
    return names


def _structures(text: str) -> list[tuple[str, list[int]]]:
    found = [
        re.fullmatch(r"([^=]*[^=\d][^=]*?)(?:=([1-9]\d{0,4}(?:\+[1-9]\d{0,4})*))?", each.strip())
        for each in text.split(",")
    ]
    if not all(found):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as liver,spleen or whole=1+2,spleen=3")
    return [(each[1], [*map(int, re.findall(r"\d+", each[2] or ""))]) for each in found if each]
