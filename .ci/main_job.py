"""The whole workflow, run against an installed package that has only its runtime dependencies."""

import csv
import subprocess
import sys
from pathlib import Path

import lightning
import nibabel
import numpy as np
import torch
from monai.inferers import sliding_window_inference
from torch.utils.data import DataLoader, TensorDataset

import lightning_compass
from lightning_compass import Calibrator, CompassCallback, join_intervals, read_masks

assert "lightgbm" not in sys.modules
assert "site-packages" in lightning_compass.__file__
assert Path(lightning_compass.__file__).with_name("py.typed").exists()


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(4, 1, 1))

    def forward(self, image):
        return self.net(image)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


def loader():
    signal = torch.nn.functional.interpolate(torch.randn(200, 1, 3, 3), size=16, mode="bicubic")
    return DataLoader(TensorDataset(signal + 0.5 * torch.randn_like(signal), (signal > 0.5).float()), batch_size=20)


torch.manual_seed(0)
model, compass = Model(), CompassCallback(layer="net.1")
trainer = lightning.Trainer(callbacks=[compass], max_epochs=5, devices=1, enable_progress_bar=False)
trainer.fit(model, loader())
trainer.validate(model, loader(), ckpt_path="best")
assert trainer.test(model, loader())[0]["compass/area/coverage"] > 0.8
compass.adapt(model, loader())
area = join_intervals(trainer.predict(model, loader()))["area"]
assert 0 < area.width.mean() < 128
compass.undo_adapt()

# A compiled model gives the plain one's intervals, and a step's own mask gives the estimate.
cases = loader()
expected = compass.predict(model, cases)["area"]
model.net = torch.compile(model.net, backend="eager")
model(next(iter(cases))[0])
torch.testing.assert_close(join_intervals(trainer.predict(model, cases))["area"].upper, expected.upper)
model.predict_step = lambda batch, batch_idx: sliding_window_inference(batch[0], (12, 12), 20, model).sigmoid() > 0.3
trainer.validate(model, loader(), verbose=False)
batches = trainer.predict(model, cases)
returned = torch.cat([batch["prediction"].sum((1, 2, 3)) for batch in batches])
assert torch.equal(join_intervals(batches)["area"].estimate, returned.double())

# The command, on NIfTI files.
for folder, grown in (("predictions", 0), ("labels", 1)):
    Path(folder).mkdir()
    for size in range(2, 14):
        mask = np.pad(np.ones((size, 5 + grown, 5), np.uint8), 2)
        nibabel.save(nibabel.Nifti1Image(mask, np.diag([2, 2, 10, 1])), f"{folder}/{size}.nii.gz")
command = Path(sys.executable).with_name("lightning-compass")
subprocess.run([command, "calibrate", "predictions", "labels", "--out", "calibration.json"], check=True)
subprocess.run(
    [
        command,
        "predict",
        "calibration.json",
        "predictions",
        "--out",
        "table.csv",
        "--report",
        "page.html",
        "--outlines",
        "outlines",
    ],
    check=True,
)
with open("table.csv", encoding="utf-8-sig") as table:
    assert [round(float(row["estimate"]), 6) for row in csv.DictReader(table)] == list(range(2, 14))
assert "<script>" in Path("page.html").read_text("utf-8")
assert len(list(Path("outlines").iterdir())) == 24
subprocess.run([command, "test", "calibration.json", "predictions", "labels"], check=True)

# The command's file serves in Python too, with no pandas.
(volume,) = Calibrator.load("calibration.json").predict(read_masks("predictions")).values()
assert sorted(volume.estimate.round(decimals=6).tolist()) == list(range(2, 14))
print(f"The installed package works with Lightning {lightning.__version__} and torch {torch.__version__}.")
