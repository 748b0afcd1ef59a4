"""The calibrations behind the fixtures of pooled folds and of masks alone. Run it to write those of a new format.

Released fixtures depend on everything here, so only add to it.
"""

import json
import os
import shutil
import tempfile

import lightning
import numpy as np
from saved import column, describe, run, save
from stored_formats import FIXTURES, cases, model
from stored_steps import numbers
from toys import loader

from lightning_compass import CompassCallback
from lightning_compass.store.storage import FORMAT_VERSION

FOLDS = 2
# For each of the command's fixtures: whether its cases lie in nnU-Net's folds, and whether they have probabilities.
COMMAND_JOBS = {
    "command_masks_alone": (False, False),
    "command_folds": (True, False),
    "command_folds_with_probabilities": (True, True),
}


def fold_module(fold):
    module = model()
    module.net[2].bias.data[0] += 0.125 * fold
    return module


class OutsideTorch(lightning.LightningModule):
    """No scores lie behind its labels, as with a model that another program runs."""

    def predict_step(self, batch, batch_idx):
        return (batch["image"][:, 0].numpy() > 0.05).astype(np.uint8)


def callback_jobs():
    """Each fixture's callback, and the module that predicts with it."""
    return {
        "folds": (fold_module(1), CompassCallback()),
        "masks_alone": (OutsideTorch(), CompassCallback(output="labels")),
    }


def calibrate_callback(name, module, compass):
    if name == "folds":
        compass.calibrate_folds([(fold_module(fold), loader(cases(20 + 15 * fold, 15))) for fold in range(FOLDS)])
    else:
        compass.calibrate(module, loader(cases(20, 30)))


def save_prediction(stem, case, has_probabilities):
    chances = model(3)(case["image"][None])[0].softmax(0).detach().numpy()
    save(f"{stem}.nii.gz", chances.argmax(0).astype("u1"))
    if has_probabilities:
        np.savez(f"{stem}.npz", probabilities=chances.transpose(0, 3, 2, 1))


def calibrate_command(name):
    has_folds, has_probabilities = COMMAND_JOBS[name]
    describe("result")
    for index, case in enumerate(cases(20, 30, 3)):
        folder = f"result/fold_{index % FOLDS}/validation" if has_folds else "result"
        save_prediction(f"{folder}/{index}", case, has_probabilities)
        save(f"labels/{index}.nii.gz", case["label"][0].byte().numpy())
    run("calibrate result labels --out state.json")


def command_numbers(name):
    """What the command gives for new cases with ``state.json``."""
    _, has_probabilities = COMMAND_JOBS[name]
    describe("new")
    for index, case in enumerate(cases(200, 6, 3), 200):
        save_prediction(f"new/{index}", case, has_probabilities)
    run("predict state.json new --out table.csv")
    parts = ("estimate", "lower", "upper")
    return {metric: [[*column(metric, part).values()] for part in parts] for metric in ("shell", "core")}


def write_fixtures():
    folder = FIXTURES / f"format_{FORMAT_VERSION}" / "folds"
    folder.mkdir(parents=True)
    expected = {}
    for name, (module, compass) in callback_jobs().items():
        calibrate_callback(name, module, compass)
        compass.save(folder / f"{name}.json")
        expected[name] = numbers(module, compass)
    for name in COMMAND_JOBS:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            calibrate_command(name)
            shutil.copy("state.json", folder / f"{name}.json")
            expected[name] = command_numbers(name)
            os.chdir(folder)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write_fixtures()
