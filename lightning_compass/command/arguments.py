"""Defining the command's flags, and reading their values as people type them.

A comma may be a decimal mark, so a value that could be read in two ways is refused. This module imports nothing that is
slow to load, so that ``--help`` is quick.
"""

import argparse
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lightning_compass import __version__
from lightning_compass.store.folder import MAX_OUTLINED_STRUCTURES, MEASURES

ANY_LABEL = "any"
OBJECTS = "objects"
_PREDICTIONS = (
    "a folder of masks, the output of nnU-Net or TotalSegmentator, one file, or a path pattern in quotes such as "
    "'sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz'"
)
_LABELS = "the true masks, given in any such way, or a table of measured values"
_PAIR = "; LOWER:UPPER gives each bound its own, and :0.1 an upper bound alone"


@dataclass(frozen=True)
class AskedStructure:
    """One item of ``--structures``. At most one of the last three fields is set, by what follows its equals sign.

    Attributes:
        name: The structure's name.
        labels: The numbers that it is made of, as in ``whole=1+2``.
        parts: The named structures that it is made of, as in ``lung=lobe_a+lobe_b``.
        keyword: `ANY_LABEL` or `OBJECTS`.
    """

    name: str
    labels: list[int] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)
    keyword: str = ""


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Read the command line, or exit with a message if it is wrong."""
    return build_parser().parse_args(_join_edges(words))


def build_parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        prog="lightning-compass",
        description="Conformal intervals for volumes and other measurements of saved segmentation masks.",
        epilog="The exit status is 0 if all went well, 1 if some cases were left out, and 2 if nothing was written.",
    )
    whole.add_argument("--version", action="version", version=__version__)
    verbs = whole.add_subparsers(dest="verb", required=True)
    _add_calibrate(verbs.add_parser("calibrate", help="learn the errors of predictions that have labels"))
    _add_test(verbs.add_parser("test", help="validate the intervals on other predictions that have labels"))
    _add_predict(verbs.add_parser("predict", help="write a table of intervals for new predictions"))
    for verb in verbs.choices.values():  # the flags that all three share
        verb.add_argument("--table", type=Path, metavar="TABLE", help="a table with each case's group or patient")
        verb.add_argument("--joint", action="store_true", help="cover all of a case's measurements at once")
        verb.add_argument(
            "--confidence",
            type=_parse_confidence,
            metavar="LEVEL",
            help="the chance that this very calibration gives the coverage, such as 0.95",
        )
        verb.add_argument(
            "--images",
            type=Path,
            metavar="FOLDER",
            help="the scans, named as their masks, or their path pattern; their contrast narrows the intervals",
        )
        verb.add_argument(
            "--members",
            type=Path,
            action="append",
            default=[],
            metavar="FOLDER",
            help="another network's masks of the same cases, which narrow the intervals; it may be repeated",
        )
        verb.add_argument("--masks-only", action="store_true", help="do without saved probabilities")
        verb.add_argument(
            "--workers", type=_parse_count, default=1, metavar="N", help="cases read at once (default: 1)"
        )
    return whole


def _add_calibrate(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    _add_labels(verb)
    verb.add_argument("--out", type=Path, required=True, metavar="FILE", help="the calibration to write, as JSON")
    verb.add_argument(
        "--alpha", type=_parse_alpha, default=0.1, help=f"the miss rate (default: 0.1, for 90%% coverage){_PAIR}"
    )
    verb.add_argument("--group", metavar="COLUMN", help="cover each value of this column of --table, such as the site")
    verb.add_argument(
        "--size-bins",
        type=_parse_size_bins,
        default=(),
        metavar="EDGES",
        help="cover each bin of the first measurement's estimate; 30,60 gives three bins",
    )
    verb.add_argument(
        "--measure",
        type=_parse_measures,
        action="extend",
        default=[],
        metavar="NAMES",
        help=f"one or more of {', '.join(MEASURES)}, with commas (default: volume, or area for pictures)",
    )
    verb.add_argument(
        "--structures",
        type=_parse_structures,
        action="extend",
        default=[],
        metavar="NAMES",
        help="those to measure, as liver,spleen; whole=1+2 joins labels, lung=lobe_a+lobe_b joins named structures, "
        "lesion=any takes every label, and cells=objects states that each number is one object",
    )
    verb.add_argument(
        "--outlines",
        action=argparse.BooleanOptionalAction,
        help=f"learn an inner and an outer mask too; done unasked for up to {MAX_OUTLINED_STRUCTURES} structures",
    )
    verb.add_argument(
        "--tolerance", type=_parse_share, default=0.05, help="how much an outline may be off (default: 0.05)"
    )
    verb.add_argument("--lesions", action="store_true", help="learn an interval for each lesion of the one structure")
    verb.add_argument(
        "--min-size",
        type=_parse_min_size,
        metavar="SIZE",
        help="with --lesions, smaller parts are no lesions: a number of voxels, or a size such as 10mm3 (default: 1)",
    )


def _add_test(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("calibration", type=Path, metavar="FILE", help="what calibrate wrote")
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    _add_labels(verb)
    verb.add_argument("--alpha", type=_parse_alpha, help=f"another miss rate than the calibration's{_PAIR}")
    verb.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN",
        help="also give the coverage by this column of --table or of LABELS, such as the scanner; it may be repeated",
    )
    _add_threshold(verb, "count the cases whose whole interval lies above or below it, and the wrong ones")
    verb.add_argument("--out", type=Path, metavar="TABLE", help="write each case's interval, truth and coverage")
    verb.add_argument("--report", type=Path, metavar="PAGE", help="write one HTML file, with pictures given --images")


def _add_predict(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("calibration", type=Path, metavar="FILE", help="what calibrate wrote")
    verb.add_argument("predictions", type=Path, metavar="PREDICTIONS", help=_PREDICTIONS)
    verb.add_argument("--out", type=Path, required=True, metavar="TABLE", help="the .csv, .tsv or .xlsx file to write")
    verb.add_argument("--alpha", type=_parse_alpha, help=f"another miss rate than the calibration's{_PAIR}")
    _add_threshold(verb, "add a column that says whether the whole interval lies above or below it")
    verb.add_argument("--outlines", type=Path, metavar="FOLDER", help="write each structure's inner and outer mask")
    verb.add_argument("--lesions", type=Path, metavar="TABLE", help="write a table with each lesion's intervals")
    verb.add_argument("--lesion-maps", type=Path, metavar="FOLDER", help="write each scan with its lesions' numbers")
    verb.add_argument("--cohort", action="store_true", help="print the population's mean, if the cases are a sample")
    verb.add_argument("--report", type=Path, metavar="PAGE", help="write one HTML file, with pictures given --images")


def _add_threshold(verb: argparse.ArgumentParser, purpose: str) -> None:
    verb.add_argument(
        "--threshold",
        type=_parse_thresholds,
        action="extend",
        default=[],
        metavar="[NAME=]VALUE",
        help=f"{purpose}; for several measurements, liver=2000,spleen=300",
    )


def _add_labels(verb: argparse.ArgumentParser) -> None:
    verb.add_argument("labels", type=Path, metavar="LABELS", help=_LABELS)
    verb.add_argument(
        "--truth",
        type=_parse_truth_columns,
        action="extend",
        default=[],
        metavar="COLUMN",
        help="the column of LABELS that holds the truth; for several structures, liver=COLUMN,spleen=COLUMN",
    )
    verb.add_argument(
        "--patients",
        metavar="TABLE_OR_COLUMN",
        help="each case's patient, so that one scan of each counts: a table, a table's column or a pattern's field",
    )


def _join_edges(words: Sequence[str]) -> list[str]:
    """Join the edges after ``--size-bins`` into one word, or argparse would take the next folders for edges.

    >>> _join_edges(["--size-bins", "0,5", "2", "predictions"])
    ['--size-bins', '0,5:2', 'predictions']
    """
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--size-bins"] and re.fullmatch(r"[\d.,]*\d,?", word):
            joined[-1] += f":{word}"
        else:
            joined.append(word)
    return joined


def _parse_size_bins(text: str) -> list[float]:
    """Read the edges of the size bins. Commas part them, unless colons do, in which case a comma is a decimal mark."""
    example = "Write 30,60, or with decimals 0.5,2.5"
    if text.startswith("0,") and ":" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} could be one edge or two. {example}")
    separator = ":" if ":" in text else ","
    try:
        edges = [float(edge.rstrip(",").replace(",", ".")) for edge in text.split(separator)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers. {example}") from None
    if not all(map(math.isfinite, edges)) or sorted(set(edges)) != edges:
        raise argparse.ArgumentTypeError(f"the edges {edges} must rise. {example}")
    return edges


def _parse_alpha(text: str) -> float | tuple[float | None, float | None]:
    """Read one miss rate, or one for each side.

    >>> _parse_alpha("0,1"), _parse_alpha("0.02:0,08"), _parse_alpha(":0.1")
    (0.1, (0.02, 0.08), (None, 0.1))
    """
    if ":" not in text:
        return _parse_rate(text)
    lower, upper = map(_parse_side, text.split(":", 1))
    if not 0 < (lower or 0) + (upper or 0) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must have a rate on some side, and a sum under 1, as 0.05:0.05 has")
    return lower, upper


def _parse_side(text: str) -> float | None:
    if text.lower() in ("", "none"):
        return None
    return _parse_rate(text)


def _parse_confidence(text: str) -> float:
    if not re.fullmatch(r"0?[.,]\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.95")
    return float(text.replace(",", "."))


def _parse_rate(text: str) -> float:
    if re.fullmatch(r"0?[.,]\d+|\de-\d+", text):
        rate = float(text.replace(",", "."))
        if 0 < rate < 1:
            return rate
    raise argparse.ArgumentTypeError(f"{text!r} is not a miss rate between 0 and 1, such as 0.1 for 90% coverage")


def _parse_share(text: str) -> float:
    if not re.fullmatch(r"0|0?[.,]\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share from 0 to under 1, such as 0.05 for 5%")
    return float(text.replace(",", "."))


def _parse_min_size(text: str) -> str:
    """Give a size a decimal point. Its unit is checked later, by `Count`.

    >>> _parse_min_size("0,05 mL")
    '0.05 mL'
    """
    if re.match(r"\s*[1-9]\d*,\d{3}(?!\d)", text):
        raise argparse.ArgumentTypeError(f"{text!r} could have thousands or decimals. Write 1000, or 1.5")
    return text.replace(",", ".")


def _parse_thresholds(text: str) -> list[tuple[str, float]]:
    """Read thresholds, each with its metric's name, which is empty if it is for all.

    >>> _parse_thresholds("0,15"), _parse_thresholds("liver=2000,lesions/diameter=7,5")
    ([('', 0.15)], [('liver', 2000.0), ('lesions/diameter', 7.5)])
    """
    thresholds = []
    for item in re.split(r",(?=[^,=]+=)", text):
        name, _, value = (part.strip() for part in item.rpartition("="))
        if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value):
            raise argparse.ArgumentTypeError(f"{value!r} could have thousands or decimals. Write 1000, or 1.5")
        if not re.fullmatch(r"[-+]?(\d+|\d*[.,]\d+)([eE][-+]?\d{1,2})?", value):
            raise argparse.ArgumentTypeError(
                f"{value!r} is not a number. Leave out the unit, which is the measurement's, as in 30 or liver=30"
            )
        thresholds.append((name, float(value.replace(",", "."))))
    return thresholds


def _parse_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return max(1, int(text))


def _parse_measures(text: str) -> list[str]:
    names = [word.strip().lower().replace("_", "-").removesuffix("-mean") for word in text.split(",")]
    for name in names:
        if name not in MEASURES:
            raise argparse.ArgumentTypeError(f"{name!r} is unknown. Choose from {', '.join(MEASURES)}")
    return names


def _parse_truth_columns(text: str) -> list[str]:
    """Split the words of ``--truth``, in which a heading may have a comma of its own.

    >>> _parse_truth_columns("liver=Volume, mL,spleen=Spleen")
    ['liver=Volume, mL', 'spleen=Spleen']
    """
    return [word.strip() for word in re.split(r",(?=[^,=]+=)", text)]


def _parse_structures(text: str) -> list[AskedStructure]:
    return [_parse_structure(item.strip()) for item in text.split(",")]


def _parse_structure(text: str) -> AskedStructure:
    """Read one item of ``--structures``.

    >>> _parse_structure("lung=lobe_a+lobe_b").parts
    ['lobe_a', 'lobe_b']
    >>> _parse_structure("whole=1+2").labels
    [1, 2]
    >>> _parse_structure("cells=objects").keyword
    'objects'
    """
    name, equals_sign, meaning = (part.strip() for part in text.partition("="))
    items = [item.strip() for item in meaning.split("+")]
    if re.search(r"\D", name):  # a bare number is no name
        if not equals_sign:
            return AskedStructure(name)
        if meaning.lower() in (ANY_LABEL, OBJECTS):
            return AskedStructure(name, keyword=meaning.lower())
        if all(re.fullmatch(r"[1-9]\d{0,4}", item) for item in items):
            return AskedStructure(name, labels=[int(item) for item in items])
        if all(re.search(r"[^\W\d]", item) and "=" not in item for item in items):
            return AskedStructure(name, parts=items)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a structure such as liver, whole=1+2, lung=lobe_a+lobe_b, lesion=any or cells=objects"
    )
