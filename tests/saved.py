"""Folders of saved masks, and the command that reads them."""

import csv
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import nibabel
import numpy as np

from lightning_compass.command.main import main

AFFINE = np.array([[-0.5, 0, 0, 9], [0, 1, 0.3, -4], [0, 0, 4, 2], [0, 0, 0, 1.0]])
ML = 0.002
NAMES = {"background": 0, "shell": 1, "core": 2}


@dataclass
class Done:
    status: int
    out: str
    err: str


def run(line, status=0):
    out, err = StringIO(), StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
    assert found == status, err.getvalue()
    return Done(found, out.getvalue(), err.getvalue())


def balls(count=14, shape=(20, 16, 12), seed=0):
    """Each case's true and predicted depth, which is positive inside an off-centre ball."""
    random = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij"), -1)
    depths = [
        random.uniform(0.4, 0.7) - np.linalg.norm(grid - random.uniform(0.1, 0.3, len(shape)), axis=-1)
        for _ in range(count)
    ]
    return {f"case_{at:02}": (each, each + random.normal(0, 0.03)) for at, each in enumerate(depths)}


def labels_of(depth):
    return (depth > 0).astype(np.uint8) + (depth > 0.2)


def softmax_of(depth):
    logits = 20 * np.stack([0 * depth, depth, 2 * depth - 0.2])
    return (np.exp(logits) / np.exp(logits).sum(0)).astype(np.float32)


def save(path, array, affine=AFFINE, extension=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image = nibabel.Nifti1Image(np.asarray(array, np.uint8 if array.dtype == bool else None), affine)
    if extension:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, extension.encode()))
    nibabel.save(image, path)


def describe(folder, labels=NAMES, ending=".nii.gz"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "dataset.json").write_text(json.dumps({"labels": labels, "file_ending": ending}))


def study(cases=None, write=save, ending=".nii.gz", labels=NAMES, probabilities=None):
    """Writes predictions/ and labels/. The last two cases have no label."""
    cases = cases or balls()
    Path("labels").mkdir(exist_ok=True)
    Path("predictions").mkdir(exist_ok=True)
    if labels:
        describe("predictions", labels, ending)
    for index, (name, (true, predicted)) in enumerate(cases.items()):
        write(f"predictions/{name}{ending}", labels_of(predicted))
        if probabilities:
            np.savez(f"predictions/{name}.npz", probabilities=probabilities(predicted))
        if index < len(cases) - 2:
            write(f"labels/{name}{ending}", labels_of(true))
    return cases


def as_nnunet(depth):
    return softmax_of(depth).transpose(0, 3, 2, 1)


def calibrate(options="", labels="labels", predictions="predictions", status=0):
    return run(f"calibrate {predictions} {labels} --out state.json {options}", status)


def predict(options="", predictions="predictions", status=0):
    return run(f"predict state.json {predictions} --out table.csv {options}", status)


def column(metric, name="estimate"):
    with open("table.csv", encoding="utf-8-sig") as file:
        return {
            row["case"]: row[name] if name == "unit" else float(row[name])
            for row in csv.DictReader(file)
            if row["metric"] == metric
        }


def sizes(cases, label=2, side=1, unit=ML):
    return {name: unit * np.isin(labels_of(each[side]), label).sum() for name, each in cases.items()}


def stored():
    from lightning_compass.store.storage import read_state
    from lightning_compass.store.stored import from_plain

    return from_plain(read_state(Path("state.json")))


def truths(metric):
    return stored().calibration.scores[metric].truth.tolist()
