"""Taking the report's pictures of saved cases.

Other processes may have measured those, so the chosen few are read again.
"""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.messages import tell
from lightning_compass.conformal.bounding import Results
from lightning_compass.files.images import ImageFinder
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.scans import read_scan
from lightning_compass.measure.given.arrays import as_tensor
from lightning_compass.measure.given.grids import resample_onto
from lightning_compass.problems import BadCase, Interface
from lightning_compass.report.pictures.choice import Ranker, choose_claims, list_keys
from lightning_compass.report.pictures.gallery import Picture
from lightning_compass.report.pictures.snapshot import Scene, take_snapshot


def take_pictures(
    calibrator: FolderCalibrator, results: Results, predictions: MaskFolder, table: Any, named_images: Path | None
) -> list[Picture]:
    """Take pictures of the cases to look at first. There are none without images.

    Args:
        calibrator: That which gave the ``results``.
        results: Those of a test or a prediction.
        predictions: Their masks.
        table: That with which they were measured.
        named_images: The ``--images`` of this run. Only those are worth a warning if one is missing, since the
            calibration's folder need not have the new cases.
    """
    images = named_images or calibrator.remembered_images
    if images is None or not ImageFinder.may_exist(images):
        return []
    if calibrator.case is not None:
        if named_images is not None:
            tell("warning", "The report has no pictures, since each of its cases is made of several scans.")
        return []

    keys = list_keys(results.position)
    ranker = Ranker(calibrator.calibration, calibrator.settings)
    pictures = []
    odd_masks = [cases for cases in results.warned_cases if cases.metric is not None]
    claims = ranker.list_claims(keys, results.get_estimates(), results.novelty, results.get_dice_bounds(), odd_masks)
    for claim in choose_claims(claims):
        row = keys.index(claim.key)
        name = results.names[row]
        try:
            scene = _read_scene(calibrator, predictions, table, name, claim.metric)
        except BadCase as error:
            if named_images is not None:
                tell("warning", f"The report has no picture of {name}: {error.problem.word_for(Interface.COMMAND)}")
            continue
        pictures.append(Picture(row, claim.kind, claim.metric, take_snapshot(scene)))
    return pictures


def _read_scene(calibrator: FolderCalibrator, predictions: MaskFolder, table: Any, name: str, metric: str) -> Scene:
    """Read one case's image, mask and outline, all on the mask's grid."""
    image_path = predictions.find_image_path(name, calibrator.state.folder)
    part, region, outline = calibrator.reopen(name, predictions[name], table, metric)
    scan = part.scan
    pixels = as_tensor(resample_onto(read_scan(image_path).with_dims(len(scan.shape)), scan), "Its image")
    has_colours = pixels.ndim > len(scan.shape)
    image = pixels.movedim(-1, 0)[:3] if has_colours else pixels[None]
    steps = np.ones(len(scan.shape)) if scan.axes is None else np.linalg.norm(scan.axes, axis=0)
    affine = scan.affine if scan.has_a_place else None
    return Scene(image, part.mask, region, outline, steps, affine, has_x_first=True)
