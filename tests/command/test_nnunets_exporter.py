"""Files that nnU-Net itself has written. It is heavy, so these run only where nnunetv2 is installed."""

from pathlib import Path

import numpy as np
import pytest
from saved import NAMES, balls, calibrate, column, describe, labels_of, predict, save, softmax_of

pytest.importorskip("nnunetv2")

OBLIQUE = np.array([[0, 0, 2.5, 0], [-0.8, 0, 0, 0], [0, -0.9, 0, 0], [0, 0, 0, 1.0]])
REGIONS = {"background": 0, "whole": [1, 2], "core": 2}


@pytest.mark.parametrize("labels", [NAMES, REGIONS])
@pytest.mark.parametrize("reader", ["SimpleITKIO", "NibabelIO", "NibabelIOWithReorient", "SimpleITKIOWithReorient"])
def test_its_masks_and_probabilities_line_up(reader, labels):
    import nibabel
    import torch
    from nnunetv2.inference.export_prediction import export_prediction_from_logits
    from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

    resampling = {"resampling_fn_probabilities": "resample_data_or_seg_to_shape"}
    resampling["resampling_fn_probabilities_kwargs"] = {"is_seg": False, "order": 1}
    described = {"labels": labels, "file_ending": ".nii.gz", "regions_class_order": [1, 2]}
    describe("predictions", labels)
    for name, (true, guess) in balls().items():
        save(f"labels/{name}.nii.gz", labels_of(true), OBLIQUE)
        save("scan.nii.gz", guess.astype(np.float32), OBLIQUE)
        plans = {"image_reader_writer": reader, "transpose_forward": [0, 1, 2], "transpose_backward": [0, 1, 2]}
        (depth,), found = PlansManager(plans).image_reader_writer_class().read_images(["scan.nii.gz"])
        plans["configurations"] = {"3d": {"spacing": found["spacing"], "architecture": {}, **resampling}}
        found |= dict.fromkeys(("shape_before_cropping", "shape_after_cropping_and_before_resampling"), depth.shape)
        found["bbox_used_for_cropping"] = [[0, size] for size in depth.shape]
        logits = np.log(softmax_of(depth)) if labels is NAMES else 20 * np.stack([depth, depth - 0.2])
        manager = PlansManager(plans)
        export_prediction_from_logits(
            torch.tensor(logits),
            found,
            manager.get_configuration("3d"),
            manager,
            described,
            f"predictions/{name}",
            True,
            1,
        )
    assert "spreads from their probabilities" in calibrate().out
    predict()
    masks = {path.name[:-7]: nibabel.load(path).get_fdata() for path in Path("predictions").glob("*.nii.gz")}
    assert column("core") == pytest.approx({name: 0.0018 * (mask == 2).sum() for name, mask in masks.items()})
