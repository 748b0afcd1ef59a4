"""What the core costs without a network: the command's start, its memory on large scans, and resplitting."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
import torch
from folders import write_study
from networks import LGG_INFERER, trained
from processes import usage_of, usage_of_command
from public_data import DATA_ROOT, read_scans
from timing import median_and_quartiles, seconds

from lightning_compass import Calibrator, CompassWarning, Prediction

MRI_SHAPES = [(384, 384, 19), (640, 640, 21), (320, 320, 23), (384, 384, 25), (640, 640, 24)]
MEASURES = {
    "counts": ["--measure", "count", "--no-outlines"],
    "diameters": ["--measure", "diameter", "--no-outlines"],
    "outlines": ["--outlines"],
}
ROUNDS = 5


def save(mask: np.ndarray, path: Path, spacing: tuple[float, float, float]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(mask, np.diag([*spacing, 1])), path)


def write_lesions(root: Path, shapes: list[tuple[int, int, int]]) -> None:
    """A case of each shape, with one lesion that is predicted a little too small."""
    random = np.random.default_rng(0)
    for case, shape in enumerate(shapes):
        mask = np.zeros(shape, np.uint8, order="F")
        x, y, z = (side // 2 for side in shape)
        for folder, (width, height) in (("predictions", random.integers(8, 14, 2)), ("labels", (14, 14))):
            mask[x : x + width, y : y + height, z : z + 3] = 1
            save(mask, root / folder / f"{case}.nii.gz", (0.4, 0.4, 3))


def calibrating(root: Path, predictions: str = "predictions") -> list[str | Path]:
    return ["calibrate", root / predictions, root / "labels", "--out", root / "state.json"]


def start(root: Path, earlier: Path | None) -> Iterator[tuple[str, str]]:
    """CPU times, over that of importing torch, which any use of the core needs."""
    write_lesions(root, [(48, 48, 16)] * 20)
    usage_of_command(*calibrating(root), checkout=earlier)  # an earlier release cannot open a later one's file
    predicting: list[str | Path] = ["predict", root / "state.json", root / "predictions", "--out", root / "table.csv"]
    ratios: dict[str, list[float]] = {}
    for _ in range(ROUNDS):
        importing = usage_of("-c", "import torch").cpu_seconds
        predict = usage_of_command(*predicting).cpu_seconds
        found = {
            "`--help`, over importing torch": usage_of_command("--help").cpu_seconds / importing,
            "`predict` on 20 small masks, over importing torch": predict / importing,
        }
        if earlier is not None:
            before = usage_of_command(*predicting, checkout=earlier).cpu_seconds
            found["`predict` on 20 small masks, over the earlier release"] = predict / before
        for name, ratio in found.items():
            ratios.setdefault(name, []).append(ratio)
    for name, each in ratios.items():
        yield name, median_and_quartiles(each)


def memory(root: Path) -> Iterator[tuple[str, str]]:
    write_lesions(root / "mri", MRI_SHAPES * 20)
    write_study(root / "body", cases=10, side=300)
    for folder, title in (("mri", "100 MRIs"), ("body", "117 structures")):
        volumes = usage_of_command(*calibrating(root / folder), "--no-outlines").peak_mib
        for name, flags in MEASURES.items():
            peak = usage_of_command(*calibrating(root / folder), *flags).peak_mib
            yield f"{title}: peak memory for {name}, over volumes", f"{peak / volumes:.2f} ({peak} and {volumes} MiB)"


def specks(root: Path) -> Iterator[tuple[str, str]]:
    """Two specks in opposite corners stretch the structure's box over the whole scan."""
    mask, spacing = np.zeros((512, 512, 400), np.uint8, order="F"), (0.8, 0.8, 1.5)
    mask[200:320, 200:320, 150:250] = 1
    save(mask, root / "labels" / "0.nii.gz", spacing)
    mask[200:324, 200:320, 150:250] = 1
    save(mask, root / "clean" / "0.nii.gz", spacing)
    mask[5:8, 5:8, 5:8] = mask[-8:-5, -8:-5, -8:-5] = 1
    save(mask, root / "stray" / "0.nii.gz", spacing)
    times, peaks = [], []
    for _ in range(ROUNDS):
        clean, stray = (usage_of_command(*calibrating(root, each)) for each in ("clean", "stray"))
        times.append(stray.seconds / clean.seconds)
        peaks.append(stray.peak_mib / clean.peak_mib)
    yield "Outlines with two stray specks, over a clean scan: time", median_and_quartiles(times)
    yield "Outlines with two stray specks, over a clean scan: peak memory", median_and_quartiles(peaks)


def resplits(data: Path) -> Iterator[tuple[str, str]]:
    """The held-out LGG scans are repeated to make 500, with a little noise so that none is a duplicate."""
    net, scans = trained(data / "lgg", "unet"), read_scans(data / "lgg", "heldout")
    scans = [scans[case % len(scans)] for case in range(500)]
    calibrator, random, measured = Calibrator(), np.random.default_rng(0), []

    @torch.no_grad()
    def predictions() -> Iterator[Prediction]:
        for scan in scans:
            image = scan["image"] + 0.05 * torch.randn_like(scan["image"])
            yield Prediction(logits=LGG_INFERER(image[None], net)[0], image=image)

    def measure() -> None:
        measured.append(calibrator.measure(predictions(), [scan["label"][0] > 0 for scan in scans]))

    def resplit() -> None:
        for _ in range(100):
            order = random.permutation(500)
            calibrator.calibrate(measured[0][order[:250]]).test(measured[0][order[250:]])

    warnings.simplefilter("ignore", CompassWarning)
    measuring = seconds(measure)
    ratios = [seconds(resplit) / measuring for _ in range(ROUNDS)]
    yield "100 resplits of 500 cases, over measuring them with their network", median_and_quartiles(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["start", "memory", "specks", "resplits"])
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, to compare the start with")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "start": start(Path(scratch, "start"), arguments.earlier and arguments.earlier.resolve()),
            "memory": memory(Path(scratch, "memory")),
            "specks": specks(Path(scratch, "specks")),
            "resplits": resplits(arguments.data),
        }
        for name in [arguments.only] if arguments.only else parts:
            for measure, ratio in parts[name]:
                print(f"| {measure} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
