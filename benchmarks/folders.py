"""The command line's time over that of only reading its files, and its memory with many cases."""

import argparse
import io
import json
import os
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import nibabel
import numpy as np
from processes import usage_of_command
from timing import time_ratios

from lightning_compass.command.main import main as command

STRUCTURES = 117


def body(side: int, seed: int) -> np.ndarray:
    """A label map of 117 ellipsoids that fill about a fifth of it."""
    labels, random = np.zeros((side,) * 3, np.uint8), np.random.default_rng(seed)
    cell = side // 5
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, cell)] * 3, indexing="ij"), -1)
    for label, corner in zip(range(1, STRUCTURES + 1), np.ndindex(5, 5, 5), strict=False):
        box = tuple(slice(cell * each, cell * (each + 1)) for each in corner)
        labels[box][np.linalg.norm(grid / random.uniform(0.6, 0.9, 3), axis=-1) < 1] = label
    return labels


def write_study(root: Path, cases: int, side: int) -> None:
    """Ten different cases, and links to them."""
    for offset, folder in enumerate((root / "predictions", root / "labels")):
        folder.mkdir(parents=True)
        for case in range(cases):
            if case < 10:
                image = nibabel.Nifti1Image(body(side, 2 * case + offset), np.diag([1.5, 1.5, 1.5, 1]))
                nibabel.save(image, folder / f"{case}.nii.gz")
            else:
                os.link(folder / f"{case % 10}.nii.gz", folder / f"{case}.nii.gz")
    labels = {"background": 0} | {f"organ_{each}": each for each in range(1, STRUCTURES + 1)}
    (root / "predictions" / "dataset.json").write_text(json.dumps({"labels": labels}))


def lines(root: Path) -> dict[str, list[str]]:
    predictions, state = str(root / "predictions"), str(root / "state.json")
    return {
        "calibrate": ["calibrate", predictions, str(root / "labels"), "--out", state],
        "predict": ["predict", state, predictions, "--out", str(root / "table.csv")],
    }


def speed(root: Path, cases: int) -> None:
    def quietly(line: list[str]) -> None:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            assert command(line) == 0

    write_study(root, cases, 300)
    quietly(lines(root)["calibrate"])
    for verb, line in lines(root).items():
        paths = sorted(root.glob("*/*.nii.gz" if verb == "calibrate" else "predictions/*.nii.gz"))
        runs = [lambda line=line, workers=workers: quietly([*line, "--workers", workers]) for workers in "12"]
        ratios = time_ratios(
            lambda paths=paths: [np.asanyarray(nibabel.load(path).dataobj).size for path in paths], runs, 3
        )
        print(f"| `{verb}`, over reading the files, with one worker and two | {' and '.join(ratios)} |")


def memory(root: Path) -> None:
    peaks: dict[str, list[int]] = {}
    for cases in (200, 2000):
        write_study(root / str(cases), cases, 100)
        for verb, line in lines(root / str(cases)).items():
            peaks.setdefault(verb, []).append(usage_of_command(*line).peak_mib)
    for verb, (few, many) in peaks.items():
        print(f"| `{verb}`, peak memory with 2,000 cases over 200 | {many / few:.2f} ({many} and {few} MiB) |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory"])
    parser.add_argument("--cases", type=int, default=40)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only != "speed":
            memory(Path(scratch))
        if arguments.only != "memory":
            speed(Path(scratch, "speed"), arguments.cases)


if __name__ == "__main__":
    main()
