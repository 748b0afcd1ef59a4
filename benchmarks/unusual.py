"""How often a case is flagged (typicality at most 0.01), and how often a set of new cases sounds the alarm.

The network runs once for each kind of case. Each split then goes through the class that `predict` uses.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from compare_tables import markdown
from networks import Segmenter, WindowedSegmenter, trained
from public_data import DATA_ROOT, Cases, read_cases, read_scans
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_compass import CompassCallback, CompassWarning
from lightning_compass.conformal.novelty import Novelty

SPLITS, CALIBRATION, NEW = 500, 199, 50
Features = dict[str, Tensor]


def features_of(compass: CompassCallback, module: Segmenter, loader: DataLoader) -> Features:
    compass.calibrate(module, loader)
    return compass._state.calibration.features


def rates(old: Features, new: Features, splits: list[tuple[Tensor, Tensor]], level: float = 0.01) -> list[str]:
    flagged, alarms = [], []
    for calibration, test in splits:
        novelty = Novelty({kind: each[calibration] for kind, each in old.items()})
        cases = {kind: each[test] for kind, each in new.items()}
        flagged.append(float((novelty.compute_typicality(cases) <= level).double().mean()))
        alarms.append(novelty.find_evidence_of_shift(cases) is not None)
    return [f"{np.mean(flagged):.1%}", f"{np.mean(alarms):.1%}"]


def random_splits(cases: int, old: int, new: int, count: int) -> list[tuple[Tensor, Tensor]]:
    generator = torch.Generator().manual_seed(0)
    orders = [torch.randperm(cases, generator=generator) for _ in range(count)]
    return [(order[:old], order[old : old + new]) for order in orders]


def kvasir_rows(data: Path) -> Iterator[list[str]]:
    module, clean = Segmenter(trained(data / "kvasir", "unet")), read_cases(data / "kvasir", "heldout")
    kinds = {
        "Clean Kvasir cases": clean,
        "Red and blue swapped": Cases(clean.images.flip(1), clean.masks, clean.groups),
        "Intensities 0..255": Cases(255 * clean.images, clean.masks, clean.groups),
        "Another data set (EBHI)": read_cases(data / "ebhi", "heldout", len(clean)),
    }
    callbacks = [CompassCallback(), CompassCallback("net.model.1.submodule.1")]
    callbacks[1].fit_directions(module, read_cases(data / "kvasir", "train").loader(), 96)
    found = [
        {kind: features_of(compass, module, cases.loader()) for kind, cases in kinds.items()} for compass in callbacks
    ]
    for index, kind in enumerate(kinds):
        splits = random_splits(len(clean), CALIBRATION, NEW, SPLITS if index == 0 else SPLITS // 5)
        yield [kind, *(cell for each in found for cell in rates(each["Clean Kvasir cases"], each[kind], splits))]


def hospital_rows(data: Path) -> Iterator[list[str]]:
    """So few cases cannot give a typicality of 0.01, so these are flagged at 0.05."""
    scans = read_scans(data / "lgg", "heldout")
    features = features_of(CompassCallback(), WindowedSegmenter(trained(data / "lgg", "unet")), DataLoader(scans))
    yield ["20 cases at random", "50", *rates(features, features, random_splits(len(scans), 50, 20, SPLITS), 0.05)]
    for hospital in sorted({each["group"] for each in scans}):
        is_own = torch.tensor([each["group"] == hospital for each in scans])
        if is_own.sum() > 1:
            split = (~is_own).nonzero()[:, 0], is_own.nonzero()[:, 0]
            yield [f"{hospital} ({len(split[1])} cases)", str(len(split[0])), *rates(features, features, [split], 0.05)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    data = parser.parse_args().data
    warnings.simplefilter("ignore", CompassWarning)
    header = ["New cases", "Flagged, logits", "Alarms, logits", "Flagged, deep layer", "Alarms, deep layer"]
    print(markdown(header, kvasir_rows(data)), "\n")
    print(markdown(["LGG hospital", "Calibration cases", "Flagged at 0.05", "Alarms"], hospital_rows(data)))


if __name__ == "__main__":
    main()
