"""What the command takes. It imports nothing that is slow to load, so that ``--help`` is quick."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

from lightning_compass import __version__
from lightning_compass.store.folder import MEASURES, MOST_OUTLINED

_PREDICTIONS = "a folder of masks, an nnU-Net result or output folder, or TotalSegmentator's output"
_PAIR = "; LOWER:UPPER gives each bound its own, and :0.1 an upper bound alone"


def parse(words: Sequence[str]) -> argparse.Namespace:
    return parser().parse_args(_with_edges_joined(words))


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        prog="lightning-compass",
        description="Conformal intervals for volumes and other measurements of saved segmentation masks.",
        epilog="The exit status is 0 if all went well, 1 if some cases were left out, and 2 if nothing was written.",
    )
    whole.add_argument("--version", action="version", version=__version__)
    verbs = whole.add_subparsers(dest="verb", required=True)
    _add_calibrate(verbs.add_parser("calibrate", help="learn the errors of predictions that have labels"))
    _add_test(verbs.add_parser("test", help="check the coverage on other predictions that have labels"))
    _add_predict(verbs.add_parser("predict", help="write a table of intervals for new predictions"))
    for verb in verbs.choices.values():
        verb.add_argument("--table", type=Path, metavar="TABLE", help="a table with each case's group")
        verb.add_argument("--joint", action="store_true", help="cover all of a case's measurements at once")
        verb.add_argument(
            "--confidence",
            type=_confidence,
            metavar="LEVEL",
            help="the chance that this very calibration gives the coverage, such as 0.95",
        )
        verb.add_argument("--images", type=Path, metavar="FOLDER", help="the scans, named as their masks")
        verb.add_argument("--masks-only", action="store_true", help="do without saved probabilities")
        verb.add_argument("--workers", type=_count, default=1, metavar="N", help="cases read at once (default: 1)")
    return whole


def _add_calibrate(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("labels", type=Path, metavar="LABELS", help="a folder of true masks, or a table of values")
    verb.add_argument("--out", type=Path, required=True, metavar="FILE", help="the calibration to write, as JSON")
    verb.add_argument(
        "--alpha", type=_alpha, default=0.1, help=f"the miss rate (default: 0.1, for 90%% coverage){_PAIR}"
    )
    verb.add_argument("--group", metavar="COLUMN", help="cover each value of this column of --table, such as the site")
    verb.add_argument(
        "--size-bins",
        type=_size_bins,
        default=(),
        metavar="EDGES",
        help="cover each bin of the first measurement's estimate; 30,60 gives three bins",
    )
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


def _add_test(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("calibration", type=Path, metavar="FILE", help="what calibrate wrote")
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("labels", type=Path, metavar="LABELS", help="a folder of true masks, or a table of values")
    verb.add_argument("--alpha", type=_alpha, help=f"another miss rate than the calibration's{_PAIR}")
    verb.add_argument("--patients", type=Path, metavar="TABLE", help="each case's patient; one scan of each is tested")
    verb.add_argument("--report", type=Path, metavar="PAGE", help="write one HTML file")


def _add_predict(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("calibration", type=Path, metavar="FILE", help="what calibrate wrote")
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("--out", type=Path, required=True, metavar="TABLE", help="the CSV file to write")
    verb.add_argument("--alpha", type=_alpha, help=f"another miss rate than the calibration's{_PAIR}")
    verb.add_argument("--outlines", type=Path, metavar="FOLDER", help="write each structure's inner and outer mask")
    verb.add_argument("--cohort", action="store_true", help="print the population's mean, if the cases are a sample")
    verb.add_argument("--report", type=Path, metavar="PAGE", help="write one HTML file, with pictures given --images")


def _with_edges_joined(words: Sequence[str]) -> list[str]:
    """``--size-bins`` may have several words, and argparse would take the folders after them for edges too.

    >>> _with_edges_joined(["--size-bins", "0,5", "2", "predictions"])
    ['--size-bins', '0,5:2', 'predictions']
    """
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--size-bins"] and re.fullmatch(r"[\d.,]*\d,?", word):
            joined[-1] += f":{word}"
        else:
            joined.append(word)
    return joined


def _size_bins(text: str) -> list[float]:
    """Commas part the edges, unless colons do. A comma is then a decimal mark."""
    example = "Write 30,60, or with decimals 0.5,2.5"
    if text.startswith("0,") and ":" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} could be one edge or two. {example}")
    try:
        edges = [float(edge.rstrip(",").replace(",", ".")) for edge in text.split(":" if ":" in text else ",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers. {example}") from None
    if not all(map(math.isfinite, edges)) or sorted(set(edges)) != edges:
        raise argparse.ArgumentTypeError(f"the edges {edges} must rise. {example}")
    return edges


def _alpha(text: str) -> float | tuple[float | None, float | None]:
    """
    >>> _alpha("0,1"), _alpha("0.02:0,08"), _alpha(":0.1")
    (0.1, (0.02, 0.08), (None, 0.1))
    """
    if ":" not in text:
        return _rate(text)
    lower, upper = (None if side.lower() in ("", "none") else _rate(side) for side in text.split(":", 1))
    if not 0 < (lower or 0) + (upper or 0) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must have a rate on some side, and a sum under 1, as 0.05:0.05 has")
    return lower, upper


def _confidence(text: str) -> float:
    if not re.fullmatch(r"0?[.,]\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.95")
    return float(text.replace(",", "."))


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
