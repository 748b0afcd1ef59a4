"""The network, cases and callbacks behind tests/fixtures. Run it to write the fixtures of a new format version.

Released fixtures depend on everything here, so only add to it.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import torch
from saved import column, describe, run, save
from torch import nn
from toys import Model, loader, tolerating, trainer

from lightning_compass import (
    Area,
    CompassCallback,
    Count,
    CustomMetric,
    Derived,
    Diameter,
    Guarantee,
    Intensity,
    Lesions,
    Outline,
    Perimeter,
    Ratio,
    Shift,
    Volume,
    join_intervals,
)
from lightning_compass.store.storage import FORMAT_VERSION

FIXTURES = Path(__file__).resolve().parent / "fixtures"


def cases(start, count, dims=2):
    """From a formula, since random streams may change between versions of torch."""
    axes = torch.meshgrid([torch.linspace(-1, 1, 12, dtype=torch.float64)] * dims, indexing="ij")
    found = []
    for index in range(start, start + count):
        size, error, drift = (torch.tensor(index * rate, dtype=torch.float64).sin() for rate in (1.7, 2.3, 3.1))
        depth = 0.7 + 0.2 * size - sum((axis - 0.1 * drift) ** 2 for axis in axes).sqrt()
        image = depth + 0.1 * error + 0.1 * (7 * axes[0] + 5 * axes[1] + index).sin()
        label = (depth > 0).long() + (depth > 0.3)
        found.append({"image": image[None].float(), "label": label[None], "site": "ab"[index % 2], "spacing": 0.5})
        found[-1]["patient"] = index // 2
    return found


def model(dims=2):
    convolution = nn.Conv2d if dims == 2 else nn.Conv3d
    net = nn.Sequential(convolution(1, 3, 3, padding=1), nn.Tanh(), convolution(3, 3, 1))
    kernel = torch.arange(1.0, 3 ** (dims + 1) + 1).view_as(net[0].weight) % 4
    net[0].weight.data, net[0].bias.data = kernel / (1.5 * 3**dims), torch.tensor([0, -0.125, -0.25])
    net[2].weight.data = torch.tensor([[-4.0, -2, 0], [4, 1, -1], [6, 4, 3]]).view_as(net[2].weight)
    net[2].bias.data = torch.tensor([-0.25, 0, -1.5])
    return Model(net)


def height(mask):
    return mask.any(1).sum()


def callbacks():
    several = {"ratio": Ratio(2, (1, 2)), "height": CustomMetric(height, unit="px")}
    shapes = {"across": Diameter(unit="mm"), "around": Perimeter(), "parts": Count(2), "mean": Intensity()}
    shapes |= {"height": CustomMetric(height, unit="px")}
    by_visit = {name: Volume(where={"site": name}) for name in "ab"} | {"change": Derived(lambda a, b: b - a)}
    return {
        "logits": CompassCallback(),
        "auto": CompassCallback("auto", Area(unit="mm2"), response="tta", guarantee=Guarantee("site", confidence=0.5)),
        "endpoint": CompassCallback("net.1", alpha=(0.1, 0.2), response="endpoint", n_components=2),
        "envelope": CompassCallback("net.1", several, response="envelope", guarantee=Guarantee(joint=True)),
        "class_weights": CompassCallback(
            alpha=(None, 0.2), guarantee=Guarantee(size_bins=[48]), shift=Shift({"a": 1, "b": 2}, "site")
        ),
        "latent_weights": CompassCallback(alpha=0.3),
        "volume": CompassCallback(metric=Volume(unit="mL"), response="tta"),
        "patients": CompassCallback(metric=by_visit, alpha=0.2, case="patient"),
        "shapes": CompassCallback(metric=shapes),
        "outline": CompassCallback(outline=Outline(2)),
        "lesions": CompassCallback(alpha=0.2, lesions=Lesions({"size": Area(2), "across": Diameter(2)}, min_size=2)),
        "spread_model": CompassCallback("auto", alpha=0.2),
    }


def dims_of(name):
    return 3 if name == "volume" else 2


def bounds(name, compass, **options):
    dims = dims_of(name)
    with tolerating():
        batches = trainer(compass).predict(model(dims), loader(cases(200, 6, dims)), **options)
    intervals = join_intervals(batches)
    if "lesions" in intervals:
        intervals |= intervals.pop("lesions").intervals
    found = {metric: [each.lower.tolist(), each.upper.tolist()] for metric, each in intervals.items()}
    if outline := batches[0].get("outline"):
        found["outline"] = [each.sum((1, 2)).tolist() for each in (outline.inner, outline.outer)]
    return found


def command_table(state, calibrates=False):
    """What the command line gives for saved probabilities of the same cases, with its outlines' sizes."""
    for start, count in ((20, 30), (200, 6)):
        describe(f"predictions_{start}")
        for index, case in enumerate(cases(start, count, 3), start):
            chances = model(3)(case["image"][None])[0].softmax(0).detach().numpy()
            save(f"predictions_{start}/{index}.nii.gz", chances.argmax(0).astype("u1"))
            np.savez(f"predictions_{start}/{index}.npz", probabilities=chances.transpose(0, 3, 2, 1))
            save(f"labels/{index}.nii.gz", case["label"][0].byte().numpy())
    if calibrates:
        run(f"calibrate predictions_20 labels --out {state} --measure volume,diameter --structures shell")
    run(f"predict {state} predictions_200 --out table.csv --outlines outlines")
    sizes = [float(nibabel.load(path).get_fdata().sum()) for path in sorted(Path("outlines").iterdir())]
    return [[*column(f"shell_{each}", "upper").values()] for each in ("volume", "diameter")] + [sizes]


def write_fixtures():
    folder, expected = FIXTURES / f"format_{FORMAT_VERSION}", {}
    folder.mkdir(parents=True)
    for name, compass in callbacks().items():
        dims, loops = dims_of(name), trainer(compass)
        module = model(dims)
        if compass.layer:
            validation = loader(cases(300, 100)) if name == "spread_model" else None
            compass.fit_directions(module, loader(cases(0, 20, dims)), val_loader=validation)
        loops.validate(module, loader(cases(20, 30, dims)), verbose=False)
        if name.endswith("weights"):
            compass.adapt(module, loader(cases(100, 20)))
        compass.save(folder / f"{name}.json")
        if name == "auto":
            loops.save_checkpoint(folder / "auto.ckpt")
        expected[name] = bounds(name, compass)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        (folder / "command").mkdir()
        table = command_table("state.json", calibrates=True)
        shutil.copy("state.json", folder / "command")
        (folder / "command" / "expected.json").write_text(json.dumps(table) + "\n")
        os.chdir(folder)


if __name__ == "__main__":
    write_fixtures()
