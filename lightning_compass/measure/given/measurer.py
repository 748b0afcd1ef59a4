"""From the cases that a user gives to their `Measurements`, one case at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from zlib_ng import zlib_ng

from lightning_compass._wording import as_label
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.given.cases import GivenCase
from lightning_compass.measure.given.parts import CasePart, OpenedCase
from lightning_compass.measure.given.saved import NoLogits, SavedPrediction, check_same_labels
from lightning_compass.measure.identity import (
    BLANK,
    Identity,
    array_code,
    case_codes,
    image_fingerprints,
    is_blank_id,
    text_codes,
)
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.measurer import Measurer
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Bounds, Position, Rows, RowStore
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.problems import BadCase, Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import FolderRecipe

KeepOutline = Callable[[CasePart, str, OutlineMasks], None]
"""Gets a case's inner and outer masks while they are at hand, with the part and the name of the outlined region."""
KeepLesionMap = Callable[[CasePart, np.ndarray], None]
"""Gets a scan's map of its lesions' numbers while that is at hand."""
OfferPicture = Callable[[Rows, CasePart, OutlineMasks | None], None]
"""Gets a measured case that has one mask, with its outline if one was drawn, while those are at hand."""

_OUTLINE_ENDS_AT_THE_BOX = Problem(
    "Some masks are cropped to their content, and an outer outline cannot reach beyond their box, so it may miss more "
    "of the structure than it should. Save them on their scans' whole grids."
)


@dataclass(frozen=True)
class Drawing:
    """How to draw outlines. ``draw`` takes a case's rows, the region's name and its `Outliner`."""

    draw: Callable[[Rows, str, Outliner], OutlineMasks]
    keep: KeepOutline


@dataclass
class MeasuredCase:
    label: str
    rows: Rows
    evidence: Evidence


@dataclass
class CaseMeasurer:
    """Measures any number of cases in one way. A worker process may hold a copy.

    Attributes:
        recipe: The structures by name, if they are the command's.
        with_truth: The cases come with truths.
        with_logits: Whether the cases must have scores, or are measured without; ``None`` takes them as they come.
        doubts_1_mm: No calibration case had the spacing that also stands for none, so a file with it gets a warning.
        may_lack_images: Some cases may have an image and others none, since the calibration can serve both.
    """

    settings: Settings
    directions: Choice
    conventions: Conventions
    recipe: FolderRecipe | None
    with_truth: bool
    with_logits: bool | None
    doubts_1_mm: bool = False
    may_lack_images: bool = False
    drawing: Drawing | None = None
    keep_lesion_map: KeepLesionMap | None = None
    offer_picture: OfferPicture | None = None

    def __post_init__(self) -> None:
        self._settings_by_labels: dict[str, Settings] = {}

    def measure(self, given: GivenCase) -> MeasuredCase:
        """Raises `BadCase`, which names the case."""
        evidence = Evidence()
        with _naming(given):
            case = OpenedCase(given, self.settings, self.recipe, evidence)
            rows_by_part, mask_codes, measured = [], [], None
            for part in case.parts(self.with_logits):
                measured, rows = self._measure_part(part)
                rows_by_part.append(rows)
                mask_codes.append(_mask_code(part))
            rows = self._joined(case, rows_by_part)
            rows.identity = _identity(case, rows, mask_codes)
            only_part = measured if len(rows_by_part) == 1 else None
            outline = None
            if self.drawing is not None and measured is not None:
                outline = self._draw(case, rows, self.drawing, only_part)
            if self.keep_lesion_map is not None and measured is not None:
                assert isinstance(measured.prediction, CasePart)
                self.keep_lesion_map(measured.prediction, measured.lesion_finder.numbered_map(0))
        if self.offer_picture is not None and only_part is not None:
            assert isinstance(only_part.prediction, CasePart)
            self.offer_picture(rows, only_part.prediction, outline)
        for problem in (*evidence.problems, *evidence.doubted_files):
            evidence.cases_by_problem[problem] = set(rows.names_or_numbers)
        return MeasuredCase(given.label, rows, evidence)

    def collect(self, cases: Iterable[MeasuredCase]) -> Measurements:
        """Join what `measure` gave for each of at least one case."""
        store, evidence = RowStore(), Evidence()
        first: MeasuredCase | None = None
        derived_with_truths: set[str] = set()
        for case in cases:
            first = first or case
            if self.may_lack_images and _has_image(case.rows) != _has_image(first.rows):
                # From here on, all cases are compared by their estimates alone.
                if _has_image(first.rows):
                    first = replace(first, rows=_without_image(first.rows))
                    store = store.changed(_without_image)
                case = replace(case, rows=_without_image(case.rows))
            _check_alike(first, case)
            if self.recipe is None:  # the command's structures are matched by name
                this_case = f"the case {case.label}"
                check_same_labels(case.evidence.structures, this_case, evidence.structures, "an earlier case")
            derived_with_truths |= case.rows.derived_truths.keys()
            not_measured = dict.fromkeys(self.settings.derived, torch.full((1,), torch.nan, dtype=torch.float64))
            store.add(replace(case.rows, derived_truths=not_measured | case.rows.derived_truths))
            evidence.add(case.evidence)
        rows = store.all()
        assert rows is not None
        rows.derived_truths = {name: each for name, each in rows.derived_truths.items() if name in derived_with_truths}
        if not _has_image(rows):
            rows = with_estimates_as_features(rows)
        return Measurements(rows, evidence, self.settings.for_measuring(), self.directions, self.conventions)

    def _measure_part(self, part: CasePart) -> tuple[MeasuredPrediction, Rows]:
        measurer, measured = self._begin(part, self.with_truth)
        rows = measured.rows(measurer.choices[0])
        measurer.note(measured)
        part.evidence.add(measurer.evidence)
        part.evidence.has_1_mm |= part.scan.axes is not None and np.allclose(part.scan.axes.diagonal(), 1)
        if self.doubts_1_mm and part.is_measured_at_1_mm(self.settings):
            part.evidence.problems.add(_lost_spacing(part))
        return measured, rows

    def _begin(self, part: CasePart, with_truth: bool) -> tuple[Measurer, MeasuredPrediction]:
        wanted = Wanted(truth=with_truth, overlap=with_truth, features=part.image is not None, lesions=True)
        measurer = Measurer(self._settings_for(part), [self.directions], wanted, self.conventions)
        measurer.check(part)
        if self.settings.has_default_metric:  # the first case picks it for all
            self.settings = replace(measurer.settings, has_default_metric=False)
            self.directions = measurer.choices[0]
        given = part.case.given
        selections = {name: _is_selected(given, metric.where) for name, metric in measurer.settings.metrics.items()}
        return measurer, measurer.measure(part, self._fields(part.case), selections)

    def _settings_for(self, part: CasePart) -> Settings:
        """The metrics of the structures in this part, with the labels that they have there."""
        if self.recipe is None:
            return self.settings
        if (key := repr(part.structures)) not in self._settings_by_labels:
            regions = {name: Region.of(labels or None, "softmax", None) for name, labels in part.structures.items()}
            metrics = {
                name: self.settings.metrics[name].with_regions([region])
                for structure, region in regions.items()
                for name in self.recipe.metric_names(structure).values()
            }
            settings = replace(self.settings, metrics=metrics, structures=part.structures)
            if settings.lesions is not None:  # there is then one structure
                settings = replace(settings, lesions=settings.lesions.with_region(*regions.values()))
            self._settings_by_labels[key] = settings
        return self._settings_by_labels[key]

    def _fields(self, case: OpenedCase) -> Rows:
        """The case's row before it is measured. Its identity is filled in afterwards."""
        given, settings = case.given, self.settings
        fold = case.prediction.fold if isinstance(case.prediction, SavedPrediction) else 0
        position = Position(_one(0), _one(given.position), is_item_known=torch.tensor([True]), fold=_one(fold))
        rows = Rows.unmeasured(position, Identity(*[_one(BLANK)] * 6))
        rows.names = None if given.name is None else [given.name]
        rows.cells = None if given.texts is None else [given.texts]
        if settings.case is not None:
            rows.case_ids = [_text_in(given, settings.case)]
        if settings.guarantee.group is not None:
            rows.group_values = [_text_in(given, settings.guarantee.group)]
        rows.columns = {column: _number_in(given, column) for column in settings.derived_columns}
        if settings.shift.key in given.cells:
            value = given.cells[settings.shift.key]
            if np.ndim(value) == 0:
                rows.classes = [_text_in(given, settings.shift.key)]
            if isinstance(value, Real) or np.ndim(value):
                rows.features["key"] = torch.as_tensor(value, dtype=torch.float64)[None]
        return rows

    def _joined(self, case: OpenedCase, parts: list[Rows]) -> Rows:
        """One row with the metrics of all parts."""
        found = {name: each for part in parts for name, each in part.measurements.items()}
        for structure in self.recipe.structures if self.recipe else ():
            assert self.recipe is not None
            if not found.keys() >= set(self.recipe.metric_names(structure).values()):
                where = getattr(case.prediction, "path", case.given.label)
                raise BadCase(f"{where} has no mask of {structure!r}. Predict it again, or leave it out.")
        outlines = {name: each for part in parts for name, each in part.outlines.items()}
        return replace(
            parts[0],
            measurements={name: found[name] for name in self.settings.metrics},
            outlines=outlines,
            lacks_contrast=torch.stack([part.lacks_contrast for part in parts]).any(0),
        )

    def _draw(
        self, case: OpenedCase, rows: Rows, drawing: Drawing, only_part: MeasuredPrediction | None
    ) -> OutlineMasks | None:
        """A case's thresholds may depend on all its parts, so several are read again and not held.

        Returns the masks of a `Calibrator`'s one outline. The command's have the names of their structures.
        """
        outline = None
        again = (self._begin(part, with_truth=False)[1] for part in case.parts(self.with_logits))
        for measured in again if only_part is None else [only_part]:
            assert isinstance(measured.prediction, CasePart)
            if measured.outliners and measured.prediction.may_be_cropped:
                case.evidence.doubt(_OUTLINE_ENDS_AT_THE_BOX, measured.prediction.scan.path)
            for name, outliner in measured.outliners.items():
                masks = drawing.draw(rows, name, outliner)
                if name in rows.outlines:
                    rows.outlines[name].sizes = Bounds(count_pixels(masks.inner), count_pixels(masks.outer))
                drawing.keep(measured.prediction, name, masks)
                if name == OUTLINE and self.recipe is None:
                    outline = masks
        return outline


@contextmanager
def _naming(given: GivenCase) -> Iterator[None]:
    try:
        yield
    except NoLogits as error:
        problem = Problem(
            error.problem.finding,
            arrays="The calibration needs them of every case. Give them, or calibrate on the masks alone, as "
            "read_masks(folder, masks_only=True) gives them.",
            command="The calibration was made with probabilities. Save them too, or pass --masks-only.",
        )
        raise NoLogits(problem) from error
    except BadCase:
        raise
    except ValueError as error:
        problem = error.problem if isinstance(error, ProblemError) else Problem(str(error))
        finding = f"The case {given.label} cannot be measured. {problem.finding}"
        raise BadCase(replace(problem, finding=finding)) from error


def _has_image(rows: Rows) -> bool:
    return "image" in rows.features


def _without_image(rows: Rows) -> Rows:
    """As if the case had brought none. Its contrast stays."""
    return replace(rows, features={kind: each for kind, each in rows.features.items() if kind not in NOVELTY_FEATURES})


def _check_alike(first: MeasuredCase, case: MeasuredCase) -> None:
    """Scores are comparable only between cases that bring the same things."""

    def brings(measured: MeasuredCase) -> dict[str, Any]:
        features = measured.rows.features
        return {
            "scores": not measured.rows.lacks_logits.any(),
            "the same number of members": measured.evidence.members,
            "an image": "image" in features,
            "the same number of channels": [each.shape[1:] for each in features.values()],
        }

    expected = brings(first)
    for what, found in brings(case).items():
        if found != expected[what]:
            raise ValueError(
                f"The cases {first.label} and {case.label} do not both have {what}, so they cannot be compared. Give "
                "every case the same parts."
            )


def _identity(case: OpenedCase, rows: Rows, mask_codes: list[int]) -> Identity:
    prediction, blank = case.prediction, _one(BLANK)
    case_code = blank if rows.case_ids is None else case_codes(rows.case_ids)
    results = _results_code(rows)
    if _has_image(rows):
        assert case.own_image is not None
        image = image_fingerprints(case.own_image)
        content = blank if image == BLANK else image ^ results
        return Identity(image, content, blank, case_code, fingerprint=image, mask=blank)
    mask = text_codes([repr(mask_codes)]) if any(mask_codes) else blank
    if not isinstance(prediction, SavedPrediction):
        return Identity(blank, blank, blank, case_code, fingerprint=mask, mask=mask)
    # Tools that store files by their content link all empty masks to one, and those are no duplicates.
    path = os.path.realpath(prediction.path) if any(mask_codes) else os.path.abspath(prediction.path)
    file = text_codes([f"file {path}"])
    return Identity(file, file ^ results, file, case_code, fingerprint=case_codes([prediction.name]), mask=mask)


def _results_code(rows: Rows) -> int:
    """One image with two prompts or two truths is two rows."""
    values = [each.estimate for each in rows.measurements.values()]
    values += [each.truth.value for each in rows.measurements.values() if each.truth is not None]
    return array_code(torch.cat(values).nan_to_num(-1.0).numpy())


def _mask_code(part: CasePart) -> int:
    """A checksum of the predicted mask, or of the scores that make it; `BLANK` if it is empty."""
    if part.image is not None:
        return BLANK
    values = part.mask.values.cpu()
    if isinstance(part.mask, LabelMap):
        is_empty = not part.saved.mask.counts if part.saved is not None else not values.any()
    else:
        is_empty = not part.mask.mask(Region(None, "softmax", None)).any()
    pixels = (values.float() if values.dtype == torch.bfloat16 else values).numpy().ravel("K")
    return BLANK if is_empty else 1 + zlib_ng.crc32(pixels.view(np.uint8).data)


def _is_selected(given: GivenCase, where: Any) -> Tensor:
    return torch.tensor([all(_text_in(given, column) in values for column, values in where.items())])


def _text_in(given: GivenCase, column: Any) -> str:
    value = given.cells[column]
    if np.ndim(value) or is_blank_id(text := as_label(value)):
        raise ValueError(f"Its {column!r} in the table is {value!r}. Give it one text or number there.")
    return text


def _number_in(given: GivenCase, column: str) -> Tensor:
    value = given.cells[column]
    if not isinstance(value, Real) and not is_blank_id(str(value)):
        raise ValueError(f"Its {column!r} in the table is {value!r}, and a Derived function takes numbers.")
    return torch.tensor([float(value) if isinstance(value, Real) else math.nan], dtype=torch.float64)


def _lost_spacing(part: CasePart) -> Problem:
    return Problem(
        f"{part.scan.path} has the 1 mm that stands for no spacing, and no calibration case had. If it was saved "
        "without its scan's header, its sizes are wrong."
    )


def _one(value: int) -> Tensor:
    return torch.tensor([value], dtype=torch.int64)
