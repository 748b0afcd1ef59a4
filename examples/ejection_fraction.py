"""Each patient's left-ventricular volumes and ejection fraction, from a 2D network on slices of two heart phases.

The folder holds images/ and masks/ (NIfTI, ACDC), unet.pt, and cases.csv with the columns patient and phase.
"""

import argparse
from pathlib import Path

import lightning
import nibabel
import numpy as np
import torch
from monai.networks.nets import UNet
from nifti_folder import heldout_rows, mean_coverage, rows_of_split, splits
from torch.utils.data import DataLoader

from lightning_compass import CompassCallback, Derived, IntervalScore, Volume, conformal_quantile, join_intervals

CALIBRATION_PATIENTS, LEFT_VENTRICLE = 49, 3


class Segmenter(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(2, 1, 4, (16, 32, 64, 128), (2, 2, 2), num_res_units=2)

    def predict_step(self, batch: dict, batch_idx: int) -> torch.Tensor:
        return self.net(batch["image"]).argmax(1)

    validation_step = predict_step


def slices(rows: list[dict]) -> list[dict]:
    found = []
    for row in rows:
        volume, labels = (
            torch.from_numpy(nibabel.load(row[key]).get_fdata(dtype=np.float32)) for key in ("image", "label")
        )
        volume = (volume - volume.mean()) / volume.std()
        for image, label in zip(volume.unbind(-1), labels.unbind(-1), strict=True):
            found.append({"image": image[None], "label": label[None], "patient": row["patient"], "phase": row["phase"]})
    return found


def against_split_conformal(
    compass: CompassCallback, model: Segmenter, loader: DataLoader
) -> tuple[float, float, float]:
    """The ejection fraction's mean width, split conformal prediction's, and the ratio of their interval scores."""
    scores = compass.scores["ef"]
    pairs = splits(len(scores.truth), CALIBRATION_PATIENTS)
    betas = [conformal_quantile(scores.symmetric[old], 0.1) for old, _ in pairs]
    ours, totals = compass.intervals_at(model, loader, betas)["ef"], torch.zeros(2, 2)
    for index, (old, new) in enumerate(pairs):
        margin = conformal_quantile((scores.truth - scores.estimate).abs()[old], 0.1)
        theirs = [(scores.estimate + each).clamp(0, 100) for each in (-margin, margin)]
        for row, (lower, upper) in enumerate([(ours.lower[:, index], ours.upper[:, index]), theirs]):
            score = IntervalScore(0.1)(lower[new], upper[new], scores.truth[new])
            totals[row] += torch.stack([(upper - lower)[new].mean(), score]) / len(pairs)
    return float(totals[0, 0]), float(totals[1, 0]), float(totals[0, 1] / totals[1, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--no-fit", action="store_true", help="do without the training patients")
    arguments = parser.parse_args()
    folder = arguments.data
    rows, model = slices(heldout_rows(folder)), Segmenter()
    model.net.load_state_dict(torch.load(folder / "unet.pt", weights_only=True))
    compass = CompassCallback(
        layer=None if arguments.no_fit else "auto",
        case="patient",
        metric={
            "ed": Volume(LEFT_VENTRICLE, where={"phase": "ed"}),  # these copies have no spacing, so in voxels
            "es": Volume(LEFT_VENTRICLE, where={"phase": "es"}),
            "ef": Derived(lambda ed, es: 100 * (1 - es / ed), unit="%", limits=(0, 100)),
        },
    )
    if not arguments.no_fit:
        compass.fit_directions(model, DataLoader(slices(rows_of_split(folder, "train")), 32))
    trainer = lightning.Trainer(callbacks=[compass], devices=1, logger=False, enable_progress_bar=False)

    trainer.validate(model, DataLoader(rows, 32), verbose=False)
    for name, scores in compass.scores.items():
        print(f"{name}: mean coverage over 100 splits {mean_coverage(scores, CALIBRATION_PATIENTS):.3f}")
    comparison = against_split_conformal(compass, model, DataLoader(rows, 32))
    print(
        "ef: width {:.1f} points, split conformal prediction {:.1f}; interval score {:.2f} of that".format(*comparison)
    )

    patients = sorted({row["patient"] for row in rows})
    chosen = {patients[index] for index in splits(len(patients), CALIBRATION_PATIENTS)[0][0]}
    trainer.validate(model, DataLoader([row for row in rows if row["patient"] in chosen], 32), verbose=False)
    found = join_intervals(
        trainer.predict(model, DataLoader([row for row in rows if row["patient"] not in chosen], 32))
    )
    for index, patient in enumerate(found["ef"].case_ids):
        cells = [
            f"{name} {each.estimate[index]:.0f} {each.unit} ({each.lower[index]:.0f} to {each.upper[index]:.0f})"
            for name, each in found.items()
        ]
        print(f"{patient}: {', '.join(cells)}")


if __name__ == "__main__":
    main()
