"""The modules behind the fixtures whose steps do more than call a network. Run it to write those of a new format.

Released fixtures depend on everything here, so only add to it.
"""

import json

import lightning
import numpy as np
import torch
from monai.inferers import SlidingWindowInferer
from scipy import ndimage
from stored_formats import FIXTURES, cases, model
from toys import loader, tolerating, trainer

from lightning_compass import Area, CompassCallback, Derived, Prediction, Volume, join_intervals
from lightning_compass.store.storage import FORMAT_VERSION

WINDOWS = SlidingWindowInferer((8, 8), sw_batch_size=3, overlap=0.5, mode="gaussian")


class Validating(lightning.LightningModule):
    def __init__(self, step):
        super().__init__()
        self.net, self.other, self.step = model().net, model().net, step
        self.other[2].bias.data += torch.tensor([0.5, -0.25, 0])

    def validation_step(self, batch, batch_idx):
        self.step(self, batch["image"])


class Predicting(Validating):
    def predict_step(self, batch, batch_idx):
        return self.step(self, batch["image"])


def members(module, image):
    logits = module.net(image), module.other(image), module.net(image.flip(-1)).flip(-1)
    return torch.stack(logits).softmax(2).mean(0).argmax(1)


def opened(module, image):
    masks = (module.net(image).argmax(1) > 0).numpy()
    return np.stack([ndimage.binary_opening(each, np.ones((3, 3))) for each in masks])


def halved(module, batch):
    return module.net(batch["image"] / 2)


def stated(module, batch):
    return Prediction.batch(opened(module, batch["image"]), logits=module.net(batch["image"]), image=batch["image"])


def jobs():
    """Each fixture's module and callback."""
    by_visit = {name: Volume(unit="mL", spacing=(1, 1, 3), where={"site": name}) for name in "ab"}
    by_visit["ratio"] = Derived(lambda a, b: b / a)
    return {
        "windows": (Predicting(lambda m, x: WINDOWS(x, m.net).argmax(1)), CompassCallback("net.1", Area.per_class(3))),
        "members": (Predicting(members), CompassCallback()),
        "members_at_a_layer": (Predicting(members), CompassCallback("net.1", response="tta")),
        "patients": (Predicting(opened), CompassCallback("net.1", by_visit, 0.2, case="patient")),
        "learned_spread": (Predicting(members), CompassCallback("auto", alpha=0.2)),
        "post_processed": (Predicting(opened), CompassCallback(alpha=0.2, response="endpoint")),
        "validation_call": (Validating(lambda m, x: m.net(x - 0.05).argmax(1)), CompassCallback("net.1")),
        "inferer": (Validating(lambda m, x: WINDOWS(x, m.net)), CompassCallback("net.1", inferer=WINDOWS)),
        "forward": (Predicting(lambda m, x: m.net(x / 2)), CompassCallback(forward=halved)),
        "segment": (Validating(members), CompassCallback("net.1", segment=stated)),
    }


def numbers(module, compass):
    with tolerating():
        batches = trainer(compass).predict(module, loader(cases(200, 6), 4))
    return {
        metric: [each.estimate.tolist(), each.lower.tolist(), each.upper.tolist(), each.typicality.tolist()]
        for metric, each in join_intervals(batches).items()
    }


def write_fixtures():
    folder, expected = FIXTURES / f"format_{FORMAT_VERSION}" / "steps", {}
    folder.mkdir(parents=True)
    for name, (module, compass) in jobs().items():
        if compass.layer:
            validation = loader(cases(300, 100)) if compass.layer == "auto" else None
            compass.fit_directions(module, loader(cases(0, 20)), val_loader=validation)
        trainer(compass).validate(module, loader(cases(20, 30)), verbose=False)
        compass.save(folder / f"{name}.json")
        expected[name] = numbers(module, compass)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write_fixtures()
