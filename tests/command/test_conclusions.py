"""Outlines, the cohort's mean and the report, from the command line."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import torch
from PIL import Image
from saved import as_nnunet, balls, calibrate, column, labels_of, predict, save, stored, study

from lightning_compass import Interval, cohort_mean


def with_itk(path, labels):
    image = SimpleITK.GetImageFromArray(labels.T)
    image.SetSpacing((0.5, 1, 4))
    image.SetOrigin((3, -2, 7))
    image.SetDirection((0, 1, 0, -1, 0, 0, 0, 0, 1))
    SimpleITK.WriteImage(image, path)


@pytest.mark.parametrize(
    ("ending", "probabilities"), [(".nii.gz", as_nnunet), (".nii.gz", None), (".nrrd", None), (".mha", as_nnunet)]
)
def test_outlines_have_the_scans_geometry_and_hold(ending, probabilities):
    cases = study(balls(21), with_itk, ending, probabilities=probabilities)
    calibrate("--alpha 0.2"), predict("--outlines outlines")
    held = []
    for name, (true, _) in [*cases.items()][:19]:
        paths = f"outlines/{name}_core_inner", f"predictions/{name}", f"outlines/{name}_core_outer"
        images = [SimpleITK.ReadImage(path + ending) for path in paths]
        assert len({(each.GetOrigin(), each.GetSpacing(), each.GetDirection()) for each in images}) == 1
        inner, own, outer = (
            label == SimpleITK.GetArrayFromImage(each).T for each, label in zip(images, (1, 2, 1), strict=True)
        )
        assert (inner <= own).all()
        assert (own <= outer).all()
        truth = labels_of(true) == 2
        held.append([each.sum() <= 0.05 * truth.sum() for each in (inner & ~truth, truth & ~outer)])
    assert np.sum(held, 0).tolist() == [16, 16] if probabilities else np.sum(held, 0).min() >= 16


def test_a_pictures_outline_is_a_picture():
    study(balls(shape=(40, 30)), lambda path, labels: Image.fromarray(labels).save(path), ".png")
    calibrate(), predict("--outlines outlines --images labels --report page.html")
    outer, own = (np.array(Image.open(path)) for path in ("outlines/case_13_core_outer.png", "predictions/case_13.png"))
    assert (outer[own == 2] == 255).all()
    assert "<svg" in Path("page.html").read_text("utf-8")


def test_outlines_that_were_not_learned_are_refused():
    study(probabilities=as_nnunet)
    calibrate()
    assert "--masks-only --outlines" in predict("--masks-only --outlines outlines", status=2).err
    calibrate("--no-outlines")
    assert "calibrate again with --outlines" in predict("--outlines outlines", status=2).err
    assert not Path("outlines").exists()


def test_the_cohort_is_printed_only_if_asked_and_leaves_out_what_calibrated():
    study(balls(40))
    for number in range(25, 38):
        Path(f"labels/case_{number}.nii.gz").unlink()
    calibrate()
    assert "cohort" not in predict().out
    out = predict("--cohort").out
    new = torch.tensor([*column("core").values()][25:], dtype=torch.float64)
    mean = cohort_mean(stored().calibration.scores["core"], Interval(new, new, new, "mL"))
    assert f"core: {float(mean.estimate):.4g} mL ({float(mean.lower):.4g} to {float(mean.upper):.4g})" in out


def test_the_report_has_pictures_only_with_images_and_names_what_is_left_out():
    for name, (true, _) in study(probabilities=as_nnunet).items():
        save(f"images/{name}_0000.nii.gz", true)
    calibrate()
    Path("predictions/case_13.nii.gz").write_bytes(b"")
    predict("--report page.html", status=1)
    page = Path("page.html").read_text("utf-8")
    assert "<svg" not in page
    assert "A case is left out: predictions/case_13.nii.gz" in page.replace("\\", "/")
    predict("--report page.html --images images", status=1)
    page = Path("page.html").read_text("utf-8")
    assert page.count("<svg") == page.count('<path class="outer"') == 6
