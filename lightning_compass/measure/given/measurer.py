"""Measuring the cases that the user gives, one at a time, and collecting them into `Measurements`.

Start with `CaseMeasurer.measure`, which turns one `GivenCase` into a row of numbers, and `CaseMeasurer.collect`, which
joins those rows. The two are separate so that the command can run the first in worker processes.

A case's masks are freed as soon as it has been measured. Whatever needs them (outlines, lesion maps, the report's
pictures) is therefore handed to a callback on the way.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.given.cases import GivenCase
from lightning_compass.measure.given.parts import CaseReader, PredictedPart
from lightning_compass.measure.given.row_fields import hash_mask, identify_case, is_selected, start_row
from lightning_compass.measure.given.saved import NoLogits, check_same_labels
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.measurer import PredictionMeasurer
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Bounds, Rows, RowStore
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.problems import BadCase, Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import FolderRecipe

KeepOutline = Callable[[PredictedPart, str, OutlineMasks], None]
"""A callback that receives a part, the name of an outlined region in it, and that region's inner and outer masks."""
KeepLesionMap = Callable[[PredictedPart, np.ndarray], None]
"""A callback that receives a part, and a map that holds each lesion's number in its pixels."""
OfferPicture = Callable[[Rows, PredictedPart, OutlineMasks | None], None]
"""A callback that receives a measured case of one part: its row, that part, and its outline if one was drawn."""

_OUTLINE_ENDS_AT_THE_BOX = Problem(
    "Some masks are cropped to their content, and an outer outline cannot reach beyond their box, so it may miss more "
    "of the structure than it should. Save them on their scans' whole grids."
)


@dataclass(frozen=True)
class OutlineDrawing:
    """How to draw the outlines of new cases, and where to put them.

    Attributes:
        draw: Takes a case's rows, the region's name and its `Outliner`, and returns the masks at the calibrated betas.
        keep: Receives those masks.
    """

    draw: Callable[[Rows, str, Outliner], OutlineMasks]
    keep: KeepOutline


@dataclass
class MeasuredCase:
    """What is left of one case once it has been measured.

    Attributes:
        label: What a message calls the case.
        rows: Its one row.
        evidence: What else it showed, for warnings and the summary.
    """

    label: str
    rows: Rows
    evidence: Evidence


@dataclass
class CaseMeasurer:
    """Measures any number of given cases in one way. A worker process may hold a copy.

    Attributes:
        settings: What to measure. If that is the default metric, the first case decides between area and volume.
        directions: The probe and the floor of each metric, if a callback has learned them. Usually empty.
        conventions: The details of measuring on which the calibration's scores rest.
        recipe: The structures by name, if the command made the calibration.
        with_truth: Whether the cases come with truths.
        with_logits: ``True`` if the cases must have logits or probabilities, ``False`` to measure them without, and
            ``None`` to take them as they come.
        doubts_1_mm: Whether to warn of a file with a spacing of 1 mm, which also stands for none. This is set when no
            calibration case had that spacing.
        may_lack_images: Whether some cases may have an image and others none, since the calibration can serve both.
        drawing: How to draw outlines, if they are wanted.
        keep_lesion_map: Receives each case's map of lesions, if those are wanted.
        offer_picture: Receives each case that the report could show.
    """

    settings: Settings
    directions: DirectionsByMetric
    conventions: Conventions
    recipe: FolderRecipe | None
    with_truth: bool
    with_logits: bool | None
    doubts_1_mm: bool = False
    may_lack_images: bool = False
    drawing: OutlineDrawing | None = None
    keep_lesion_map: KeepLesionMap | None = None
    offer_picture: OfferPicture | None = None

    def __post_init__(self) -> None:
        self._settings_by_labels: dict[str, Settings] = {}

    def measure(self, given: GivenCase) -> MeasuredCase:
        """Read one case and measure it.

        Raises:
            BadCase: If it cannot be measured. The message names the case.
        """
        evidence = Evidence()
        with _naming_the_case(given):
            case = CaseReader(given, self.settings, self.recipe, evidence)
            rows_by_part = []
            mask_codes = []
            for part in case.read_parts(self.with_logits):
                builder, part_rows = self._measure_part(part)
                rows_by_part.append(part_rows)
                mask_codes.append(hash_mask(part))
            rows = self._join_parts(case, rows_by_part)
            rows.identity = identify_case(case, rows, mask_codes)

            # Only the last part is still in memory. For most cases it is the only one.
            has_one_part = len(rows_by_part) == 1
            outline = None
            if self.drawing is not None:
                builders = [builder] if has_one_part else self._read_again(case)
                outline = self._draw_outlines(builders, rows, self.drawing)
            if self.keep_lesion_map is not None:
                self.keep_lesion_map(part, builder.lesion_finder.make_numbered_map(0))

        if self.offer_picture is not None and has_one_part:
            self.offer_picture(rows, part, outline)
        for problem in (*evidence.problems, *evidence.doubted_files):
            evidence.cases_by_problem[problem] = set(rows.names_or_numbers)
        return MeasuredCase(given.label, rows, evidence)

    def collect(self, cases: Iterable[MeasuredCase]) -> Measurements:
        """Join what `measure` returned for each of at least one case, and check that the cases can be compared."""
        store = RowStore()
        evidence = Evidence()
        first: MeasuredCase | None = None
        derived_with_truths: set[str] = set()
        for case in cases:
            if first is None:
                first = case
            if self.may_lack_images and _has_image(case.rows) != _has_image(first.rows):
                # From here on, all cases are compared by their estimates alone.
                if _has_image(first.rows):
                    first = replace(first, rows=_drop_image_features(first.rows))
                    store = store.with_change(_drop_image_features)
                case = replace(case, rows=_drop_image_features(case.rows))
            _check_comparable(first, case)
            if self.recipe is None:  # the command's structures are matched by name
                this_case = f"the case {case.label}"
                check_same_labels(case.evidence.structures, this_case, evidence.structures, "an earlier case")

            # Joining drops a key that some row lacks, so a derived metric with no measured truth gets NaN for now.
            derived_with_truths |= case.rows.derived_truths.keys()
            not_measured = dict.fromkeys(self.settings.derived, torch.full((1,), torch.nan, dtype=torch.float64))
            store.add(replace(case.rows, derived_truths=not_measured | case.rows.derived_truths))
            evidence.add(case.evidence)

        rows = store.all()
        assert rows is not None
        for name in rows.derived_truths.keys() - derived_with_truths:
            del rows.derived_truths[name]
        if not _has_image(rows):
            rows = with_estimates_as_features(rows)
        return Measurements(rows, evidence, self.settings.measuring_identity(), self.directions, self.conventions)

    def _measure_part(self, part: PredictedPart) -> tuple[RowBuilder, Rows]:
        """Measure one mask, and add what it showed to its case's evidence. The builder is returned for the outlines."""
        measurer, builder = self._start_measuring(part, self.with_truth)
        rows = builder.build_rows(measurer.choices[0])
        measurer.note_evidence(builder)
        part.evidence.add(measurer.evidence)
        part.evidence.has_1_mm |= part.scan.axes is not None and np.allclose(part.scan.axes.diagonal(), 1)
        if self.doubts_1_mm and part.is_measured_at_1_mm(self.settings):
            part.evidence.problems.add(_describe_lost_spacing(part))
        return builder, rows

    def _start_measuring(self, part: PredictedPart, with_truth: bool) -> tuple[PredictionMeasurer, RowBuilder]:
        """Check that the metrics can read the part, and return the objects that will measure it."""
        wanted = WantedFields(truth=with_truth, overlap=with_truth, features=part.image is not None, lesions=True)
        measurer = PredictionMeasurer(self._adapt_settings(part), [self.directions], wanted, self.conventions)
        measurer.check(part)
        if self.settings.has_default_metric:  # the first case picks it for all
            self.settings = replace(measurer.settings, has_default_metric=False)
            self.directions = measurer.choices[0]

        given = part.case.given
        selections = {name: is_selected(given, metric.where) for name, metric in measurer.settings.metrics.items()}
        return measurer, measurer.make_row_builder(part, start_row(part.case, self.settings), selections)

    def _adapt_settings(self, part: PredictedPart) -> Settings:
        """Narrow the settings to the command's structures in this part, with the labels that they have there."""
        if self.recipe is None:
            return self.settings
        key = repr(part.structures)
        if key in self._settings_by_labels:
            return self._settings_by_labels[key]

        regions = []
        metrics = {}
        for structure, labels in part.structures.items():
            region = Region.of(labels or None, "softmax", None)
            regions.append(region)
            for name in self.recipe.metric_names(structure).values():
                metrics[name] = self.settings.metrics[name].with_regions([region])
        settings = replace(self.settings, metrics=metrics, structures=part.structures)
        if settings.lesions is not None:  # there is then one structure
            settings = replace(settings, lesions=settings.lesions.with_region(*regions))
        self._settings_by_labels[key] = settings
        return settings

    def _join_parts(self, case: CaseReader, rows_by_part: list[Rows]) -> Rows:
        """Make one row with the metrics and the outlines of all parts, and raise if a structure is in none of them."""
        measurements = {}
        outlines = {}
        for rows in rows_by_part:
            measurements.update(rows.measurements)
            outlines.update(rows.outlines)

        if self.recipe is not None:
            for structure in self.recipe.structures:
                metric_names = set(self.recipe.metric_names(structure).values())
                if not metric_names.issubset(measurements):
                    source = getattr(case.prediction, "path", case.given.label)
                    raise BadCase(f"{source} has no mask of {structure!r}. Predict it again, or leave it out.")
        return replace(
            rows_by_part[0],
            measurements={name: measurements[name] for name in self.settings.metrics},
            outlines=outlines,
            lacks_contrast=torch.stack([rows.lacks_contrast for rows in rows_by_part]).any(0),
        )

    def _read_again(self, case: CaseReader) -> Iterator[RowBuilder]:
        """Read a case's parts a second time, for their outlines.

        A case's betas may depend on all its parts, so no outline can be drawn before the last part has been measured.
        Holding every part until then could take too much memory.
        """
        for part in case.read_parts(self.with_logits):
            _, builder = self._start_measuring(part, with_truth=False)
            yield builder

    def _draw_outlines(
        self, builders: Iterable[RowBuilder], rows: Rows, drawing: OutlineDrawing
    ) -> OutlineMasks | None:
        """Draw every outline of a case, hand each to ``drawing.keep``, and note its sizes in ``rows``.

        Returns:
            The masks of a `Calibrator`'s one outline. ``None`` for the command, which has one for each structure.
        """
        outline = None
        for builder in builders:
            part = builder.prediction
            assert isinstance(part, PredictedPart)
            if builder.outliners and part.may_be_cropped:
                part.evidence.note_doubt(_OUTLINE_ENDS_AT_THE_BOX, part.scan.path)
            for name, outliner in builder.outliners.items():
                masks = drawing.draw(rows, name, outliner)
                if name in rows.outlines:
                    rows.outlines[name].sizes = Bounds(count_pixels(masks.inner), count_pixels(masks.outer))
                drawing.keep(part, name, masks)
                if name == OUTLINE and self.recipe is None:
                    outline = masks
        return outline


@contextmanager
def _naming_the_case(given: GivenCase) -> Iterator[None]:
    """Turn a ``ValueError`` into a `BadCase` that names the case, and add the remedies to a `NoLogits`."""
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


def _drop_image_features(rows: Rows) -> Rows:
    """Return the rows as if their cases had brought no image, except that their contrast stays."""
    features = {kind: values for kind, values in rows.features.items() if kind not in NOVELTY_FEATURES}
    return replace(rows, features=features)


def _check_comparable(first: MeasuredCase, case: MeasuredCase) -> None:
    """Raise unless two cases bring the same things, without which their scores cannot be compared."""
    if bool(case.rows.lacks_logits.any()) != bool(first.rows.lacks_logits.any()):
        difference = "logits"
    elif case.evidence.members != first.evidence.members:
        difference = "the same number of members"
    elif _has_image(case.rows) != _has_image(first.rows):
        difference = "an image"
    elif _list_feature_shapes(case.rows) != _list_feature_shapes(first.rows):
        difference = "the same number of channels"
    else:
        return
    raise ValueError(
        f"The cases {first.label} and {case.label} do not both have {difference}, so they cannot be compared. Give "
        "every case the same parts."
    )


def _list_feature_shapes(rows: Rows) -> list[torch.Size]:
    return [values.shape[1:] for values in rows.features.values()]


def _describe_lost_spacing(part: PredictedPart) -> Problem:
    return Problem(
        f"{part.scan.path} has the 1 mm that stands for no spacing, and no calibration case had. If it was saved "
        "without its scan's header, its sizes are wrong."
    )
