"""The core: conformal intervals for the measurements of predictions, wherever those came from.

It runs no network and knows no loader. The callback and the command obtain predictions, check their own source,
and hand them over through subclasses of `Calibrator`.

One case goes through three steps:

1. **Measuring** (`Calibrator._measure`, and ``measure/``) reduces its arrays to a few numbers: an *estimate*, its
   *truth* if it is labelled, and a *spread*, which says how far off the estimate is likely to be.
2. **Calibrating** (`Calibrator._calibrate`, and `build_calibration`) gives each labelled case a *score*: its error in
   units of its spread. The `Calibration` keeps the scores.
3. **Bounding** (`Calibrator._bound`, and `apply_calibration`) takes *beta*, the conformal quantile of those scores, and
   gives a new case the interval ``estimate - beta * spread`` to ``estimate + beta * spread``.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from typing_extensions import Self

from lightning_compass._progress import with_progress
from lightning_compass.conformal import compatibility
from lightning_compass.conformal.applying import (
    apply_calibration,
    check_case_weights_apply,
    draw_outline,
    prepare_new_cases,
)
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibrating import build_calibration
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.fallbacks import uses_contrast
from lightning_compass.conformal.guarantee import Guarantee, check_promise_suits_lesions, check_weighting_allowed
from lightning_compass.conformal.lesion_results import with_lesions
from lightning_compass.conformal.novelty import two_sample_p_value
from lightning_compass.conformal.quantiles import Alpha, parse_alpha
from lightning_compass.conformal.results import Evaluations, Intervals, OutlineMasks, Scores
from lightning_compass.conformal.shift import Shift, adapt_calibration, check_shift_inputs_kept
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.given.cases import GivenCases, check_stated_spacings
from lightning_compass.measure.given.measurer import CaseMeasurer, KeepOutline, MeasuredCase, OutlineDrawing
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.outlines import join_outline_masks
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.lesions import Lesions
from lightning_compass.metrics.outline import OUTLINE, Outline
from lightning_compass.problems import Interface, Problem, notice, warn, wording_errors_for
from lightning_compass.report import summary
from lightning_compass.report.latest import Latest, Outcome, Promise
from lightning_compass.report.logged import compute_evaluation_logs, compute_typical_betas
from lightning_compass.report.page import Report
from lightning_compass.report.pictures.gallery import Gallery, KeptCases, place_pictures
from lightning_compass.report.thresholds import Threshold, assign_thresholds
from lightning_compass.report.validation.columns import By
from lightning_compass.report.validation.figures import Validation
from lightning_compass.report.validation.text import describe_validation
from lightning_compass.settings import NetworkArguments, Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.rebuilding import measures_the_same, rebuild_arguments, rebuild_network_arguments
from lightning_compass.store.state import ArrayRecipe, State
from lightning_compass.store.storage import read_state, write_state
from lightning_compass.store.stored import from_plain, to_plain

Metrics = MaskMetric | Mapping[str, MaskMetric | Derived] | None
Predictions = Iterable[Any] | Mapping[Any, Any] | Measurements

_NOT_TESTED = Problem(
    "There is no evaluation yet.",
    callback="Call trainer.validate, and then trainer.test.",
    arrays="Call calibrate, and then test.",
)
_NOTHING_TO_SAVE = Problem(
    "There is nothing to save yet.",
    callback="Call trainer.validate(module, calibration_loader) first.",
    arrays="Call calibrate first.",
)
_NOT_PREDICTED = Problem(
    "There are no intervals yet.",
    callback="Call trainer.validate, and then trainer.predict.",
    arrays="Call calibrate, and then predict.",
)


class Calibrator:
    """Conformal intervals for numbers taken from predictions that you already have, in arrays or in files.

    Calibrate on labelled cases that the network has never seen. A new case like those then gets an interval that holds
    its true value with probability ``1 - alpha``. The cases are read one at a time, and only a few numbers are kept.

    Args:
        metric: What to measure: a metric, or a mapping from names to metrics. By default it is ``Area()`` in 2D and
            ``Volume()`` in 3D.
        alpha: The share of cases that an interval may miss, so 0.1 gives 90% intervals. A pair gives the shares below
            the lower and above the upper bound, and ``None`` in a pair leaves that side open.
        guarantee: A stronger promise: by group, joint over the metrics, or with a confidence level.
        shift: How `adapt` weighs cases for another population.
        case: A column of the table. All predictions with one value in it are a single case, such as a patient.
        outline: Also calibrate an inner and an outer mask, which `predict` adds as ``"outline"``.
        lesions: Also give each lesion an interval. `predict` adds ``"lesions"`` and the metric ``"missed_lesions"``.

    Examples:
        Here each predicted mask is a square that is 7 pixels smaller than its truth.

        >>> import numpy as np
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> masks = [square(side) for side in range(10, 29)]
        >>> true_areas = [mask.sum() + 7 for mask in masks]
        >>> calibrator = Calibrator(alpha=0.1).calibrate(masks, true_areas)
        >>> area = calibrator.predict([square(20)])["area"]
        >>> area.lower.round(), area.upper.round()
        (tensor([392.], dtype=torch.float64), tensor([408.], dtype=torch.float64))
    """

    _interface = Interface.ARRAYS

    def __init__(
        self,
        metric: Metrics = None,
        alpha: Alpha = 0.1,
        *,
        guarantee: Guarantee | None = None,
        shift: Shift | None = None,
        case: str | int | None = None,
        outline: Outline | None = None,
        lesions: Lesions | None = None,
    ) -> None:
        self.metric = metric
        self.alpha = alpha
        self.guarantee = guarantee
        self.shift = shift
        self.case = case
        self.outline = outline
        self.lesions = lesions
        self._network = NetworkArguments()
        self._start_afresh(State())
        self._given_settings()  # so that a mistake shows at once

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, metric: Metrics = None, shift: Shift | None = None) -> Self:
        """Open a file that a `Calibrator`, the command or the callback saved. It brings its own settings.

        Args:
            path: The file.
            metric: A file cannot hold functions, so give each `Derived` and `CustomMetric` again, under its name.
            shift: Likewise, if its weights come from your own function.

        Returns:
            A new calibrator.
        """
        state = from_plain(read_state(Path(path)))
        if state.calibration is None:
            raise ValueError(f"{path} holds a callback's directions and no calibration. Save it after validate.")
        with wording_errors_for(cls._interface):
            calibrator = cls(**rebuild_arguments(state, metric, shift))
        calibrator._network = rebuild_network_arguments(state.calibration)
        calibrator._start_afresh(state)
        calibrator._usable_calibration()  # which checks the user's functions
        return calibrator

    @property
    def alpha(self) -> Alpha:
        """The miss rate. Setting it takes effect at once, with no need to calibrate again."""
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: Alpha) -> None:
        self._alpha = parse_alpha(alpha)

    @property
    def beta(self) -> dict[str, float | tuple[float, float]]:
        """Each metric's calibrated multiplier of the spread, which is a pair if ``alpha`` is.

        Under groups or weights it differs from case to case, and this is the calibration cases' median. The lesions'
        are under ``"lesions/<metric>"``.
        """
        return compute_typical_betas(self._usable_calibration(), self._settings)

    @property
    def scores(self) -> dict[str, Scores]:
        """Each metric's `Scores`, of the calibration cases that have a truth for it."""
        calibration = self._usable_calibration()
        return {name: calibration.get_labelled_scores(name) for name in calibration.scores}

    @property
    def evaluation(self) -> Evaluations:
        """Each metric's `Evaluation` in the latest test, and any ``"lesions"`` with their truths.

        The dict's ``to_pandas()`` has the columns ``truth`` and ``covered`` too.
        """
        latest = self._latest_results()
        if latest.test is None:
            raise RuntimeError(_NOT_TESTED.word_for(self._interface))
        return Evaluations(with_lesions(latest.evaluations, latest.test.results.lesions))

    @property
    def predicted(self) -> Intervals:
        """Each metric's `Interval` in the latest prediction, and any ``"lesions"``."""
        latest = self._latest_results()
        if latest.prediction is None:
            raise RuntimeError(_NOT_PREDICTED.word_for(self._interface))
        return latest.prediction.results.as_returned()

    def measure(self, predictions: Predictions, truths: Any = None, table: Any = None) -> Measurements:
        """Do the slow half of the other methods once, for a study that splits the same cases many times.

        Args:
            predictions: As in `calibrate`.
            truths: As in `calibrate`. They may be left out for cases that will only be predicted.
            table: As in `calibrate`.

        Returns:
            The measured cases. The other methods take them, or some of them, in place of these three arguments.
        """
        conventions = replace(self._state.conventions, uses_contrast=True)  # they may serve another calibration
        measurer = self._build_measurer(conventions, with_truth=truths is not None)
        return self._measure(measurer, predictions, truths, table, skips_unlabelled=False)

    def calibrate(self, predictions: Predictions, truths: Any = None, table: Any = None) -> Self:
        """Learn from labelled cases how large the errors are, in place of any earlier calibration.

        Args:
            predictions: An iterable of `Prediction` objects or bare label maps ``(*spatial)``, or a mapping from names
                to them, such as `read_masks` returns. What `measure` returned may stand for all three arguments.
            truths: For each prediction a true mask, a measured number, a mapping from metric names to those, or
                ``None``. If both arguments are mappings, they are matched by name.
            table: A DataFrame or a dict of columns, which ``case=``, ``where=``, ``group=``, a `Shift`'s key and the
                parameters of a `Derived` function may name. Named cases are joined to its column of names. Otherwise
                it has a row for each prediction, in order.

        Returns:
            The calibrator itself.
        """
        _check_has_truths(predictions, truths)
        measurer = self._build_measurer(Conventions(), with_truth=True)
        measurements = self._measure(measurer, predictions, truths, table)

        settings = self._given_settings().with_default_metric(measurements.dims)
        compatibility.check_same_settings(measurements, settings, self._directions(settings))
        _check_has_shift_key(measurements, settings)
        with wording_errors_for(self._interface):
            self._calibrate(measurements, self._state_for(measurements, settings))
        self._warn_of_problems()
        return self

    def test(self, predictions: Predictions, truths: Any = None, table: Any = None) -> dict[str, float]:
        """Check the intervals on other labelled cases. `summary`, `report` and `evaluation` then describe this test.

        Args:
            predictions: As in `calibrate`.
            truths: As in `calibrate`.
            table: As in `calibrate`.

        Returns:
            The coverage, the width and more, under the keys that the callback logs, such as
            ``"compass/area/coverage"``.
        """
        _check_has_truths(predictions, truths)
        keep_outline = _discard if self._returns_outline() else None
        results = self._measure_and_bound(predictions, truths, table, is_test=True, keep_outline=keep_outline)
        return {key + suffix: value for key, suffix, value in compute_evaluation_logs(results, self._settings)}

    def predict(self, predictions: Predictions, table: Any = None) -> Intervals:
        """Give each new case its intervals.

        Args:
            predictions: As in `calibrate`. They must bring what the calibration's did, such as logits.
            table: As in `calibrate`.

        Returns:
            A dict with an `Interval` for each metric, and any ``"outline"`` or ``"lesions"``. It has ``to_pandas()``.
        """
        outlines: list[OutlineMasks] = []

        def collect_outline(part: Any, name: str, masks: OutlineMasks) -> None:
            outlines.append(masks)

        keep_outline = collect_outline if self._returns_outline() else None
        results = self._measure_and_bound(predictions, None, table, is_test=False, keep_outline=keep_outline)
        intervals = results.as_returned()
        if outlines:
            intervals[OUTLINE] = join_outline_masks(outlines)
        return intervals

    def adapt(self, predictions: Predictions, table: Any = None) -> ShiftReport:
        """Weigh the calibration cases so that they resemble another population, replacing any earlier weights.

        Args:
            predictions: Unlabelled cases of the new population, as in `calibrate`.
            table: As in `calibrate`.

        Returns:
            How far apart the populations are, and what the weights cost.
        """
        self._check_can_adapt()
        measurements = self._measure_new(predictions, None, table, is_test=False)
        if self._settings.shift.kind == "function":
            _check_has_shift_key(measurements, self._settings)
        with wording_errors_for(self._interface):
            return self._adapt(measurements)

    def undo_adapt(self) -> None:
        """Go back to equal weights."""
        calibration = self._state.calibration
        if calibration is not None:
            self._state.calibration = replace(calibration, weighting=None, shift_report=None, adapted_to={})

    def shift_p_value(self, predictions: Predictions, table: Any = None) -> float:
        """Test whether new cases look like the calibration cases.

        Args:
            predictions: Unlabelled cases, as in `calibrate`.
            table: As in `calibrate`.

        Returns:
            A p-value. A small one says that they do not.
        """
        measurements = self._measure_new(predictions, None, table, is_test=False)
        with wording_errors_for(self._interface):
            return self._shift_p_value(measurements)

    def summary(self, *, by: By = None, threshold: Threshold = None) -> str:
        """Describe the calibration and its warnings in some lines to print, and after a test its validation too.

        Args:
            by: Also give the test's coverage and width by this column of its table, or by each of a list of columns.
                A mapping such as ``{"site": values}`` gives a column itself: in the order of the tested cases, or as
                a mapping from their names.
            threshold: Also count the cases whose whole interval lay above or below this number, and those for which
                that was wrong. A mapping gives some metrics a threshold each.
        """
        lines = [summary.write_summary(self._state, self._settings, self._interface)]
        if threshold is not None and self._latest_results().test is None:
            raise RuntimeError(f"threshold= counts a test's verdicts. {_NOT_TESTED.word_for(self._interface)}")
        validation = self._validate(by, self._assign_thresholds(threshold))
        if validation is not None:
            lines.append(self._describe(validation))
            lines += [f"  warning: {message}" for message in validation.test.warnings]
        return "\n".join(lines)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cohort: bool = False,
        ids: Sequence[Any] | None = None,
        by: By = None,
        threshold: Threshold = None,
    ) -> None:
        """Write one HTML file about the calibration, and the latest test and prediction.

        Args:
            path: The file, which is replaced only by a whole one.
            cohort: Add each metric's `cohort_mean`, if the predicted cases are a sample of the population.
            ids: The names of the predicted cases. By default their ids, their names or their numbers.
            by: As in `summary`.
            threshold: As in `summary`. The predicted cases get their verdicts too.
        """
        calibration = self._usable_calibration()
        settings = self._settings
        latest = self._latest_results().with_names(ids)
        latest.check_alpha(settings.alpha)
        if cohort and latest.prediction is None:
            raise RuntimeError(f"A cohort's mean needs its cases. {_NOT_PREDICTED.word_for(self._interface)}")
        means = summary.compute_cohort_means(calibration, latest, settings.alpha) if cohort else {}
        thresholds = self._assign_thresholds(threshold)
        validation = self._validate(by, thresholds)
        Report(self._state, settings, self._interface, latest, validation, thresholds, means).write(Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a JSON file, which `load` and the command can open.

        Args:
            path: The file, which is replaced only by a whole one.
        """
        if self._state.calibration is None and not self._state.directions:
            raise RuntimeError(_NOTHING_TO_SAVE.word_for(self._interface))
        write_state(Path(path), to_plain(self._state, self._settings))

    # The callback's and the command's subclasses build on what follows. First come the settings and the state.

    def _network_arguments(self) -> NetworkArguments:
        """Return the arguments about the network.

        They are the defaults, unless a file of the callback has been loaded.
        """
        return self._network

    def _given_settings(self) -> Settings:
        """Build the settings from the attributes as they are now, since users may change them."""
        return Settings.of(self, self._network_arguments())

    @property
    def _settings(self) -> Settings:
        """The settings, with the default metric and the structures that the state was made for."""
        settings = self._state.resolve_settings(self._given_settings())
        recipe = self._folder_recipe(settings)
        if recipe is None:
            return settings
        return replace(settings, structures=recipe.structures)

    def _folder_recipe(self, settings: Settings) -> FolderRecipe | None:
        """Return the command's recipe, if it made the state and the metrics are still those of its structures."""
        recipe = self._state.folder
        if recipe is not None and measures_the_same(recipe, settings):
            return recipe
        return None

    def _usable_calibration(self) -> Calibration:
        """Return the calibration, or raise an error if there is none or it was made with other settings."""
        return self._state.usable_calibration(self._settings, self._interface)

    def _latest_results(self) -> Latest:
        return Latest() if self._state.calibration is None else self._latest

    def _start_afresh(self, state: State) -> None:
        self._state = state
        self._latest = Latest()
        self._warned: set[Problem] = set()

    def _warn(self, message: str) -> None:
        warn(message)

    def _remark(self, message: str) -> None:
        notice(message)

    def _warn_of_problems(self) -> None:
        """Give each of the calibration's warnings once. A new alpha may bring new ones."""
        calibration = self._state.calibration
        if calibration is None:
            return
        for problem in summary.list_problems(calibration, self._settings):
            if problem not in self._warned:
                self._warned.add(problem)
                self._warn(problem.word_for(self._interface))

    # The statistics, for cases that have been measured.

    def _calibrate(self, measurements: Measurements, state: State) -> Calibration:
        """Score the measured cases, and keep the result.

        ``state`` is what it goes into, and says where they came from.
        """
        settings = self._given_settings().with_default_metric(measurements.dims)
        if state.folder is not None:
            settings = replace(settings, structures=state.folder.structures)
        calibration = build_calibration(measurements, settings)

        # New cases must be measured as these were.
        outlines_in_pixels = any(scores.unit == "px" for scores in calibration.outlines.values())
        conventions = replace(
            measurements.conventions, outlines_in_pixels=outlines_in_pixels, uses_contrast=uses_contrast(calibration)
        )
        self._start_afresh(replace(state, calibration=calibration, conventions=conventions))
        return calibration

    def _bound(self, measurements: Measurements, is_test: bool) -> Results:
        """Give measured cases their intervals, and in a test compare those with the truths."""
        return apply_calibration(measurements, self._usable_calibration(), self._settings, is_test)

    def _keep_results(self, results: Results | None, is_test: bool, galleries: Sequence[KeptCases]) -> list[str]:
        """Keep the results of a test or a prediction for the summary and the report, and return their warnings.

        The caller gives those last, so that one that is raised as an error loses no results.
        """
        outcome = None
        if results is not None:
            for remark in results.remarks:
                self._remark(remark.word_for(self._interface))
            promise = Promise.of(self._usable_calibration(), self._settings)
            warnings = [problem.word_for(self._interface) for problem in results.problems]
            outcome = Outcome.of(results, promise, warnings, place_pictures(galleries, results.position))
        if is_test:
            self._latest = self._latest.after_test(outcome, self._settings.guarantee.is_grouped)
        else:
            self._latest = replace(self._latest, prediction=outcome)
        return [] if outcome is None else outcome.warnings

    def _assign_thresholds(self, threshold: Threshold) -> dict[str, float]:
        with wording_errors_for(self._interface):
            return assign_thresholds(threshold, self._usable_calibration())

    def _validate(self, by: By, thresholds: Mapping[str, float]) -> Validation | None:
        """Compute the figures of the latest test, or return ``None`` if there was none."""
        test = self._latest_results().test
        if test is not None:
            return Validation(test, self._usable_calibration(), self._settings, by, thresholds)
        if by is not None:
            raise RuntimeError(f"by= divides a test's cases. {_NOT_TESTED.word_for(self._interface)}")
        return None

    def _describe(self, validation: Validation) -> str:
        present = Promise.of(self._usable_calibration(), self._settings)
        return describe_validation(validation, self._state, present, self._interface)

    def _check_can_adapt(self) -> None:
        calibration = self._usable_calibration()
        settings = self._settings
        check_weighting_allowed(settings.guarantee)
        if settings.lesions is not None:
            check_promise_suits_lesions(settings.guarantee, is_weighted=True)
        check_shift_inputs_kept(calibration, settings.shift)

    def _adapt(self, measurements: Measurements) -> ShiftReport:
        calibration = self._usable_calibration()
        settings = self._settings
        new_cases = prepare_new_cases(measurements, calibration, settings)
        calibration = adapt_calibration(calibration, settings.shift, new_cases, settings.alpha, settings.guarantee)
        self._state.calibration = calibration
        self._warn_of_problems()
        assert calibration.shift_report is not None
        return calibration.shift_report

    def _shift_p_value(self, measurements: Measurements) -> float:
        calibration = self._usable_calibration()
        new_cases = prepare_new_cases(measurements, calibration, self._settings)
        return two_sample_p_value(calibration.select_distinct_features()["latent"], new_cases.features["latent"])

    # Measuring plain predictions.

    def _measure_and_bound(
        self, predictions: Predictions, truths: Any, table: Any, is_test: bool, keep_outline: KeepOutline | None
    ) -> Results:
        """Do the work of `test` and `predict`. ``keep_outline`` is handed each outline that is drawn."""
        calibration = self._usable_calibration()
        settings = self._settings
        check_case_weights_apply(calibration, settings)
        self._warn_of_problems()

        measurer = self._build_measurer_of_new_cases(is_test, keep_outline)
        # The report's pictures must be taken while each case's arrays are at hand.
        gallery = Gallery(calibration, measurer.settings, measurer.directions, measurer.conventions)
        measurer.offer_picture = gallery.offer
        measurements = self._measure_like_the_calibration(measurer, predictions, truths, table)
        if calibration.weighting is not None and calibration.weighting.kind == "function":
            _check_has_shift_key(measurements, settings)

        with wording_errors_for(self._interface):
            results = self._bound(measurements, is_test)
        if settings.case is None and measurements.rows.names is not None:
            results = results.with_case_ids(results.names)
        for message in self._keep_results(results, is_test, [gallery.finish()]):
            self._warn(message)
        return results

    def _measure_new(
        self, predictions: Predictions, truths: Any, table: Any, is_test: bool, keep_outline: KeepOutline | None = None
    ) -> Measurements:
        measurer = self._build_measurer_of_new_cases(is_test, keep_outline)
        return self._measure_like_the_calibration(measurer, predictions, truths, table)

    def _measure_like_the_calibration(
        self, measurer: CaseMeasurer, predictions: Predictions, truths: Any, table: Any
    ) -> Measurements:
        """Measure new cases, and refuse those whose scores could not be compared with the calibration's."""
        measurements = self._measure(measurer, predictions, truths, table)
        compatibility.check_same_settings(measurements, measurer.settings, measurer.directions)
        with wording_errors_for(self._interface):
            return compatibility.conform_to_calibration(measurements, self._state, self._usable_calibration())

    def _build_measurer_of_new_cases(self, is_test: bool, keep_outline: KeepOutline | None) -> CaseMeasurer:
        """Build a measurer that treats new cases as the calibration's own were treated."""
        state = self._state
        calibration = self._usable_calibration()
        measurer = self._build_measurer(
            compatibility.choose_conventions_for_new_cases(state, calibration), with_truth=is_test
        )
        compatibility.check_usual_threshold(state)
        settings = replace(measurer.settings, has_default_metric=False)
        drawing = None
        if keep_outline is not None:
            drawing = OutlineDrawing(partial(draw_outline, calibration, settings, measurer.directions), keep_outline)
        # Files that state no spacing say 1 mm, so that is suspect unless some calibration case had it too.
        source = state.folder or state.arrays
        doubts_1_mm = source is not None and not source.has_met_1_mm
        return replace(
            measurer,
            settings=settings,
            with_logits=state.has_logits,
            doubts_1_mm=doubts_1_mm,
            may_lack_images=True,
            drawing=drawing,
        )

    def _build_measurer(self, conventions: Conventions, with_truth: bool) -> CaseMeasurer:
        settings = self._settings
        compatibility.check_needs_no_network(settings)
        recipe = self._folder_recipe(settings)
        with_logits = None if recipe is None else recipe.has_logits
        return CaseMeasurer(settings, self._directions(settings), conventions, recipe, with_truth, with_logits)

    def _measure(
        self, measurer: CaseMeasurer, predictions: Predictions, truths: Any, table: Any, skips_unlabelled: bool = True
    ) -> Measurements:
        """Reduce each case to its few numbers, one case at a time.

        Cases that are measured already pass straight through.
        """
        if isinstance(predictions, Measurements):
            if truths is not None or table is not None:
                raise TypeError("Measurements hold their truths and their table already. Pass them alone.")
            return predictions
        if self._state.recipe is None:  # a callback's spacing= is about its batches, and a Prediction's own will do
            check_stated_spacings(measurer.settings, table)
        # A slice or a visit with no truth leaves its whole case without one, so it must be seen.
        skips_unlabelled &= measurer.settings.case is None
        cases = GivenCases(predictions, truths, table, measurer.settings, skips_unlabelled)
        measurements = measurer.collect(with_progress(self._measure_each(measurer, cases), "measuring", cases.count))
        measurements.evidence.remarks += cases.remarks
        return measurements

    def _measure_each(self, measurer: CaseMeasurer, cases: GivenCases) -> Iterator[MeasuredCase]:
        """Measure the cases in turn. The command overrides this to use several processes."""
        return map(measurer.measure, cases)

    def _directions(self, settings: Settings) -> DirectionsByMetric:
        """Return each metric's directions.

        There are none unless a callback has learned a probe and a floor at the logits.
        """
        return self._state.usable_directions(settings)

    def _state_for(self, measurements: Measurements, settings: Settings) -> State:
        """Build the state that a calibration on plain predictions goes into, with a recipe of what they were like."""
        state = self._state.without_calibration().without_stale_directions(settings)
        evidence = measurements.evidence
        has_logits = not measurements.rows.lacks_logits.any()
        seen_labels = _list_seen_labels(measurements, settings)
        recipe = self._folder_recipe(settings)
        if recipe is not None:
            folder = replace(recipe, has_logits=has_logits, has_met_1_mm=evidence.has_1_mm, seen_labels=seen_labels)
            return replace(state, folder=folder)
        arrays = ArrayRecipe(has_logits, evidence.structures, evidence.is_renumbered, evidence.has_1_mm, seen_labels)
        return replace(state, arrays=arrays)

    def _returns_outline(self) -> bool:
        """Whether `predict` returns an outline.

        Those that the command learns unasked are for its ``--outlines`` alone.
        """
        return OUTLINE in self._settings.outline_regions and not self._settings.structures


def _list_seen_labels(measurements: Measurements, settings: Settings) -> list[int] | None:
    """List the labels that the files held or the metrics name, so that a new one can be warned of.

    It is ``None`` if no label could go unmeasured in silence: the cases are no files, or a metric takes every label.
    """
    evidence = measurements.evidence
    if not evidence.labels_by_file:
        return None
    labels = set(evidence.labels)
    for metric in settings.every_metric.values():
        for region in metric.regions:
            if region.classes is None:
                return None
            labels.update(region.classes)
    return sorted(labels)


def _check_has_truths(predictions: Predictions, truths: Any) -> None:
    if not isinstance(predictions, Measurements):
        if truths is None:
            raise TypeError("The truths are missing. Give a true mask or a measured number for each prediction.")
    elif any(measurement.truth is None for measurement in predictions.rows.measurements.values()):
        raise ValueError("These Measurements have no truths. Call measure(predictions, truths).")


def _check_has_shift_key(measurements: Measurements, settings: Settings) -> None:
    rows = measurements.rows
    key = settings.shift.key
    if key is not None and rows.classes is None and "key" not in rows.features:
        raise ValueError(f"The table must have a column {key!r}, from which the Shift's weights are computed.")


def _discard(*arguments: Any) -> None:
    """Drop an outline. A test draws them only to know their sizes."""
