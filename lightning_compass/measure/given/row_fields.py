"""The fields of a given case's `Rows` that are not measured: its position, its cells of the table and its identity.

`start_row` fills in what is known before the case is measured. `identify_case` comes afterwards, since the identity
also depends on the results. For a batch, ``model/batch_measurer.py`` does the same job.
"""

import math
import os
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from zlib_ng import zlib_ng

from lightning_compass._wording import as_label
from lightning_compass.measure.given.cases import GivenCase
from lightning_compass.measure.given.parts import CaseReader, PredictedPart
from lightning_compass.measure.given.saved import SavedPrediction
from lightning_compass.measure.identity import (
    BLANK,
    Identity,
    hash_array,
    hash_case_ids,
    hash_images,
    hash_texts,
    is_blank_id,
)
from lightning_compass.measure.rows import Position, Rows
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.metrics.region import Region
from lightning_compass.settings import Settings


def start_row(case: CaseReader, settings: Settings) -> Rows:
    """Make the case's row with its position, its name and its cells of the table. Its identity is left blank."""
    given = case.given
    fold = case.prediction.fold if isinstance(case.prediction, SavedPrediction) else 0
    position = Position(
        loader=_as_column(0), item=_as_column(given.position), is_item_known=torch.tensor([True]), fold=_as_column(fold)
    )
    blank = _as_column(BLANK)
    identity = Identity(image=blank, content=blank, file=blank, case=blank, fingerprint=blank, mask=blank)
    rows = Rows.unmeasured(position, identity)

    if given.name is not None:
        rows.names = [given.name]
    if given.texts is not None:
        rows.cells = [given.texts]
    if settings.case is not None:
        rows.case_ids = [_read_text(given, settings.case)]
    if settings.guarantee.group is not None:
        rows.group_values = [_read_text(given, settings.guarantee.group)]
    rows.columns = {column: _read_number(given, column) for column in settings.derived_columns}

    # The key of a `Shift` may be a class, or numbers for the user's own function. A single number can be either.
    if settings.shift.key in given.cells:
        value = given.cells[settings.shift.key]
        if np.ndim(value) == 0:
            rows.classes = [_read_text(given, settings.shift.key)]
        if isinstance(value, Real) or np.ndim(value) > 0:
            rows.features["key"] = torch.as_tensor(value, dtype=torch.float64)[None]
    return rows


def is_selected(given: GivenCase, where: Any) -> Tensor:
    """Return whether a metric's ``where=`` picks the case, as a boolean tensor with one entry."""
    return torch.tensor([all(_read_text(given, column) in values for column, values in where.items())])


def identify_case(case: CaseReader, rows: Rows, mask_codes: list[int]) -> Identity:
    """Compute the codes by which duplicates are found, and by which a calibration knows the case again.

    A case is known by its image if that is in memory, otherwise by its file, and failing both by its mask.

    Args:
        case: The case.
        rows: Its measured row.
        mask_codes: What `hash_mask` gave for each of its parts.
    """
    blank = _as_column(BLANK)
    case_code = blank if rows.case_ids is None else hash_case_ids(rows.case_ids)
    results_code = _hash_results(rows)
    if "image" in rows.features:
        assert case.image_in_memory is not None
        image = hash_images(case.image_in_memory)
        content = blank if image == BLANK else image ^ results_code
        return Identity(image=image, content=content, file=blank, case=case_code, fingerprint=image, mask=blank)

    is_empty = not any(mask_codes)
    mask = blank if is_empty else hash_texts([repr(mask_codes)])
    prediction = case.prediction
    if not isinstance(prediction, SavedPrediction):
        return Identity(image=blank, content=blank, file=blank, case=case_code, fingerprint=mask, mask=mask)

    # Tools that store files by their content link all empty masks to one, and those are no duplicates.
    path = os.path.abspath(prediction.path) if is_empty else os.path.realpath(prediction.path)
    file = hash_texts([f"file {path}"])
    name = hash_case_ids([prediction.name])
    return Identity(image=file, content=file ^ results_code, file=file, case=case_code, fingerprint=name, mask=mask)


def hash_mask(part: PredictedPart) -> int:
    """Return a checksum of the predicted mask, or of the logits that make it.

    It is `BLANK` for an empty mask, and for a case that is known by its image.
    """
    if part.image is not None:
        return BLANK
    values = part.mask.values.cpu()
    if not isinstance(part.mask, LabelMap):
        is_empty = not part.mask.mask(Region(None, "softmax", None)).any()
    elif part.saved is not None:
        is_empty = not part.saved.mask.counts
    else:
        is_empty = not values.any()
    if is_empty:
        return BLANK

    if values.dtype == torch.bfloat16:  # NumPy has no such type
        values = values.float()
    pixels = values.numpy().ravel("K")
    return 1 + zlib_ng.crc32(pixels.view(np.uint8).data)  # the 1 keeps it apart from BLANK


def _hash_results(rows: Rows) -> int:
    """Hash the estimates and the truths, since one image with two prompts or two truths is two rows."""
    values = [measurement.estimate for measurement in rows.measurements.values()]
    for measurement in rows.measurements.values():
        if measurement.truth is not None:
            values.append(measurement.truth.value)
    return hash_array(torch.cat(values).nan_to_num(-1.0).numpy())


def _read_text(given: GivenCase, column: Any) -> str:
    value = given.cells[column]
    if np.ndim(value) > 0 or is_blank_id(as_label(value)):
        raise ValueError(f"Its {column!r} in the table is {value!r}. Give it one text or number there.")
    return as_label(value)


def _read_number(given: GivenCase, column: str) -> Tensor:
    """Read a cell for a `Derived` function, as a tensor with one entry. A blank cell becomes NaN."""
    value = given.cells[column]
    if isinstance(value, Real):
        return torch.tensor([float(value)], dtype=torch.float64)
    if is_blank_id(str(value)):
        return torch.tensor([math.nan], dtype=torch.float64)
    raise ValueError(f"Its {column!r} in the table is {value!r}, and a Derived function takes numbers.")


def _as_column(value: int) -> Tensor:
    return torch.tensor([value], dtype=torch.int64)
