"""Joining the command to the core.

A `FolderCalibrator` adds no statistics to `Calibrator`. It reads cases in several processes, goes on past those that
cannot be measured, and words its warnings for a terminal.
"""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass._wording import as_label
from lightning_compass.calibrator import Calibrator, Predictions
from lightning_compass.command.messages import tell
from lightning_compass.command.workers import map_in_processes
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.fallbacks import rescore_without_logits
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.results import Interval, OutlineMasks
from lightning_compass.measure.given.cases import GivenCase, GivenCases
from lightning_compass.measure.given.measurer import CaseMeasurer, KeepLesionMap, KeepOutline, MeasuredCase
from lightning_compass.measure.given.parts import CaseReader, PredictedPart
from lightning_compass.measure.given.saved import NoLogits
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.prediction import Prediction
from lightning_compass.problems import BadCase, Interface
from lightning_compass.report.latest import Latest
from lightning_compass.report.page import Report
from lightning_compass.report.pictures.gallery import Picture
from lightning_compass.report.validation.figures import Validation
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.rebuilding import build_folder_lesions, build_folder_metrics, build_folder_outline
from lightning_compass.store.state import State


class FolderCalibrator(Calibrator):
    """The command's `Calibrator`.

    Attributes:
        workers: How many cases are read at once.
        failures: Why some cases of the latest pass were left out.
        keep_lesion_map: It gets each new scan's numbered lesions, in the process that measures it.
    """

    _interface = Interface.COMMAND
    workers = 1
    failures: Sequence[str] = ()
    keep_lesion_map: KeepLesionMap | None = None
    _is_calibrating = False

    @classmethod
    def for_recipe(cls, recipe: FolderRecipe, alpha: Alpha, guarantee: Guarantee, workers: int) -> "FolderCalibrator":
        """Build one to calibrate. Its `measure` stops at the first case whose probabilities cannot be used."""
        calibrator = cls(
            build_folder_metrics(recipe),
            alpha,
            guarantee=guarantee,
            outline=build_folder_outline(recipe),
            lesions=build_folder_lesions(recipe),
        )
        calibrator._state = State(folder=recipe)
        calibrator.workers = workers
        calibrator._is_calibrating = True
        return calibrator

    @classmethod
    def for_options(cls, options: Namespace) -> "FolderCalibrator":
        """Load the calibration that ``test`` or ``predict`` names, and apply their flags to it."""
        path = options.calibration
        if not path.is_file():
            raise ValueError(f"{path} is not a file. Name what calibrate wrote, and then the predictions.")
        calibrator = cls.load(path)
        if calibrator.state.recipe is not None:
            raise ValueError(
                f"{path} was saved by the callback, and is about its network. Use it there, or run lightning-compass "
                "calibrate on saved predictions."
            )
        guarantee = calibrator.settings.guarantee
        calibrator.alpha = options.alpha or calibrator.alpha
        calibrator.guarantee = replace(
            guarantee, joint=options.joint or guarantee.joint, confidence=options.confidence or guarantee.confidence
        )
        calibrator.workers = options.workers
        if options.masks_only and calibrator.state.has_logits:
            calibrator._use_masks_alone()
        return calibrator

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def state(self) -> State:
        return self._state

    @property
    def calibration(self) -> Calibration:
        return self._usable_calibration()

    @property
    def latest(self) -> Latest:
        return self._latest

    @property
    def remembered_images(self) -> Path | None:
        """The ``--images`` of ``calibrate``."""
        recipe = self._state.folder
        if recipe is None or not recipe.images:
            return None
        return Path(recipe.images)

    def measure_new(
        self, predictions: Any, truths: Any = None, table: Any = None, keep_outline: KeepOutline | None = None
    ) -> Measurements:
        """Measure cases for `results_of`. ``keep_outline`` gets their outlines, in the process that measures them."""
        return self._measure_new(predictions, truths, table, truths is not None, keep_outline)

    def results_of(self, measurements: Measurements, is_test: bool) -> Results:
        """Bound measured cases, give their warnings, and keep the results for the report."""
        return self._measure_and_bound(measurements, None, None, is_test, keep_outline=None)

    def assign_thresholds(self, stated: Sequence[tuple[str, float]]) -> dict[str, float]:
        """Give each metric its threshold.

        ``stated`` has the items of ``--threshold``, where an empty name stands for all.
        """
        by_name = dict(stated)
        if len(by_name) < len(stated) or ("" in by_name and len(stated) > 1):
            raise ValueError(
                "--threshold gives a measurement more than one threshold. Give one number for all, or each measurement "
                "one, as in liver=2000,spleen=300."
            )
        return self._assign_thresholds(by_name.get("", by_name))

    def validate(self, by: Sequence[str], thresholds: Mapping[str, float]) -> Validation:
        """Compute the figures of the test that has just been made."""
        validation = self._validate(by, thresholds)
        assert validation is not None
        return validation

    def describe(self, validation: Validation) -> str:
        return self._describe(validation)

    def reopen(
        self, name: str, prediction: Prediction, table: Any, metric: str
    ) -> tuple[PredictedPart, Region, OutlineMasks | None]:
        """Read a case again for a picture.

        Return its mask with the metric's structure, that region, and any outline.
        """
        settings = self._settings
        recipe = self._state.folder
        region = settings.metrics[metric].regions[0]
        structure = OUTLINE
        if recipe is not None:
            structure = next(own for own in recipe.structures if metric in recipe.metric_names(own).values())
        outlines = []

        def keep(part: PredictedPart, outlined: str, outline: OutlineMasks) -> None:
            if outlined == structure and (recipe is not None or outline.classes == region.classes):
                outlines.append(outline)

        (case,) = GivenCases({name: prediction}, None, table, settings, skips_unlabelled=False)
        if self.outline is not None:
            measurer = self._build_measurer_of_new_cases(is_test=False, keep_outline=keep)
            measurer.measure(case)
        parts = CaseReader(case, settings, recipe, Evidence()).read_parts(with_logits=False)
        part = next(part for part in parts if recipe is None or structure in part.structures)
        if recipe is not None:
            region = Region.of(part.structures[structure] or None, "softmax", None)
        return part, region, outlines[0] if outlines else None

    def write_report(
        self,
        path: Path,
        pictures: list[Picture],
        validation: Validation | None,
        thresholds: Mapping[str, float],
        cohort: Mapping[str, Interval] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        """Write the report of the one test or prediction that the command has made."""
        latest = self._latest.with_shown(pictures=pictures)
        warnings = [*warnings, *(f"A case is left out: {failure}" for failure in self.failures)]
        report = Report(
            self._state, self._settings, self._interface, latest, validation, thresholds, cohort or {}, warnings
        )
        report.write(path)

    def _use_masks_alone(self) -> None:
        """Switch to the calibration that was kept for cases with no probabilities. It has no outlines."""
        state = replace(self._state, calibration=rescore_without_logits(self.calibration))
        if state.folder is not None:
            state.folder = replace(state.folder, has_logits=False, tolerance=None)
        if state.arrays is not None:
            state.arrays = replace(state.arrays, has_logits=False)
        self.outline = None
        self._start_afresh(state)

    @override
    def _warn(self, message: str) -> None:
        if not self._is_calibrating:  # the summary has those
            tell("warning", message)

    @override
    def _remark(self, message: str) -> None:
        print(f"  note: {message}")

    @override
    def _measure(
        self, measurer: CaseMeasurer, predictions: Predictions, truths: Any, table: Any, skips_unlabelled: bool = True
    ) -> Measurements:
        """Under ``case=``, a scan that cannot be measured takes its patient's other scans with it."""
        self._incomplete: set[str] = set()
        measurements = super()._measure(measurer, predictions, truths, table, skips_unlabelled)
        if not self._incomplete:
            return measurements
        complete = [position for position, name in enumerate(measurements.names) if name not in self._incomplete]
        if not complete:
            raise self._nothing_measured()
        return measurements[complete]

    @override
    def _measure_each(self, measurer: CaseMeasurer, cases: GivenCases) -> Iterator[MeasuredCase]:
        failures = []
        has_measured = False
        case_column = measurer.settings.case
        measurer.keep_lesion_map = self.keep_lesion_map
        given = list(cases)  # they hold no masks yet
        attempt = partial(_attempt, measurer, given)
        with closing(map_in_processes(attempt, range(len(given)), min(self.workers, len(given)))) as outcomes:
            for case, outcome in zip(given, outcomes, strict=True):
                if isinstance(outcome, NoLogits) and self._is_calibrating:
                    raise outcome
                if isinstance(outcome, BadCase):
                    failure = outcome.problem.word_for(Interface.COMMAND)
                    if case_column is not None:
                        patient = as_label(case.cells[case_column])
                        self._incomplete.add(patient)
                        failure += f" All scans of {patient!r} are left out with it, since a part is no case."
                    failures.append(failure)
                else:
                    has_measured = True
                    yield outcome
        self.failures = sorted(failures)
        if not has_measured:
            raise self._nothing_measured()

    def _nothing_measured(self) -> ValueError:
        return ValueError("\n".join(["No case could be measured.", *self.failures[:5]]))


def _attempt(measurer: CaseMeasurer, cases: list[GivenCase], position: int) -> MeasuredCase | BadCase:
    """Measure one case, perhaps in a worker, and return the error if that case alone is at fault."""
    case = cases[position]
    try:
        return measurer.measure(case)
    except BadCase as error:
        return type(error)(error.problem)  # without the traceback, whose frames hold the case's arrays
    except MemoryError:
        return BadCase(f"{case.prediction.path} does not fit into memory. Use fewer --workers, or --masks-only.")
