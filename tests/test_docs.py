"""The code and the links in the README and the docs."""

import re
import sys
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pytest
from arrays import discs
from lightning.pytorch.cli import LightningCLI
from matplotlib import pyplot
from monai.data import DataLoader, Dataset
from monai.inferers import sliding_window_inference
from monai.networks.nets import UNet
from monai.transforms import LoadImaged
from toys import QUIET, Model, lesions, loader, tolerating

import lightning_compass
from lightning_compass import plots
from lightning_compass.conformal.diagnostics import expected_coverage

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


class Segmenter(Model):
    def __init__(self):
        super().__init__(UNet(2, 1, 1, (4, 8, 8), (2, 2), num_res_units=1, norm="batch"))


class Windowed(Model):
    def predict_step(self, batch, batch_idx):
        return sliding_window_inference(batch["image"], (16, 16, 16), 4, self).argmax(1)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_runs(page):
    names = {"model": Segmenter(), "network": UNet(3, 1, 2, (4, 8), (2,)), "image": lesions(1)[0]["image"][None]}
    names["segmenter"], files = Windowed(names["network"]), {}
    for folder, scans in {"calibration": lesions(10, 1, 20, 3), "new": lesions(2, 2, 20, 3)}.items():
        for (index, scan), (key, part) in product(enumerate(scans), {"image": "images", "label": "masks"}.items()):
            Path(folder, part).mkdir(parents=True, exist_ok=True)
            file = nibabel.Nifti1Image(scan[key][0].numpy(), np.diag([0.8, 0.8, 2, 1]))
            nibabel.save(file, Path(folder, part, f"{folder}{index}.nii.gz"))
            files.setdefault((folder, index), {})[key] = Path(folder, part, f"{folder}{index}.nii.gz")
    for folder in ("calibration", "new"):
        Path(folder, "predictions").mkdir()
        for path in Path(folder, "images").iterdir():
            scan = nibabel.load(path)
            mask = nibabel.Nifti1Image((scan.get_fdata() > 0.5).astype(np.uint8), scan.affine)
            nibabel.save(mask, Path(folder, "predictions", path.name))
        own = [each for (where, _), each in files.items() if where == folder]
        names[f"{folder}_scans"] = DataLoader(Dataset(own, LoadImaged(["image", "label"], ensure_channel_first=True)))
    for seed, split in enumerate(("train", "calibration", "test", "new", "val")):
        cases = [
            case | {"site": ("north", "south")[index % 2], "patient": f"{split}{index // 4}", "visit": 1 + index % 2}
            for index, case in enumerate(lesions(48, seed))
        ]
        names[f"{split}_loader"] = loader(cases, 24)
        cases = [case for case in cases if case["label"].any()][:40]
        names[f"{split}_visits"] = loader(
            [case | {"patient": f"{split}{at // 2}", "visit": 1 + at % 2} for at, case in enumerate(cases)], 24
        )
    names["logits"], names["masks"] = discs(96)
    names["new_logits"] = discs(4, seed=1)[0]
    names["folds"] = [(Segmenter(), names[f"{split}_loader"]) for split in ("calibration", "val")]
    with tolerating():
        for block in blocks(page, "python"):
            exec(block, names)
    pyplot.close("all")


def test_the_yaml_builds_the_callbacks(monkeypatch):
    Path("config.yaml").write_text(*blocks("devices-and-saving.md", "yaml"))
    Path("my_project.py").write_text("def segment(module, batch): ...")
    monkeypatch.syspath_prepend(Path())
    monkeypatch.setattr(sys, "argv", ["cli"])
    cli = LightningCLI(Segmenter, run=False, args=["--config", "config.yaml"], trainer_defaults=QUIET)
    assert cli.trainer.callbacks[0].metric.unit == "mL"
    assert cli.trainer.callbacks[0].segment.__module__ == "my_project"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        path = PAGES[page].parent / (target or page)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [each.lower().replace(" ", "-").replace("`", "") for each in headings]


def test_every_public_name_is_documented():
    text = "".join(PAGES[page].read_text("utf-8") for page in ("reference.md", "results.md"))
    assert [name for name in (*lightning_compass.__all__, *plots.__all__) if not re.search(rf"`{name}\b", text)] == []


def test_the_table_of_coverage_by_size_is_right():
    rows = re.findall(r"\| (\d+) \| (\d+)% to (\d+)% \|", PAGES["splitting.md"].read_text("utf-8"))
    assert len(rows) == 5
    for n, *ends in rows:
        assert [f"{100 * each:.0f}" for each in expected_coverage(int(n), 0.1, None)[1:]] == ends
