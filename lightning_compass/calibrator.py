"""The core: conformal intervals for the measurements of predictions, wherever those came from.

It knows nothing of networks, loaders or files. The callback and the command obtain predictions, check their own source,
and hand them over.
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
from lightning_compass.conformal.applying import check_weights_apply, draw_outline, new_cases_of, results_for
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.fallbacks import uses_contrast
from lightning_compass.conformal.guarantee import Guarantee, check_promise_suits_lesions, check_weighting_allowed
from lightning_compass.conformal.lesion_results import with_lesions
from lightning_compass.conformal.quantiles import Alpha, checked_alpha
from lightning_compass.conformal.results import Evaluations, Intervals, OutlineMasks, Scores
from lightning_compass.conformal.scoring import calibration_from
from lightning_compass.conformal.shift import Shift, adapted, check_stored
from lightning_compass.conformal.two_sample import two_sample_p_value
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.given.cases import GivenCases, check_stated_spacings
from lightning_compass.measure.given.measurer import CaseMeasurer, Drawing, KeepOutline, MeasuredCase
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.outlines import joined_masks
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.lesions import Lesions
from lightning_compass.metrics.outline import OUTLINE, Outline
from lightning_compass.problems import Interface, Problem, notice, warn, worded_for
from lightning_compass.report import summary
from lightning_compass.report.latest import Latest, Outcome, Promise
from lightning_compass.report.page import Report
from lightning_compass.report.pictures.gallery import Gallery, KeptCases, place_pictures
from lightning_compass.report.thresholds import Threshold, assign_thresholds
from lightning_compass.report.validation.columns import By
from lightning_compass.report.validation.figures import Validation
from lightning_compass.report.validation.text import describe_validation
from lightning_compass.settings import NetworkArguments, Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.rebuilding import is_about, stored_arguments, stored_network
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
        metric: A metric, or a mapping of names to metrics. By default ``Area()`` in 2D and ``Volume()`` in 3D.
        alpha: The miss rate, or a pair of them for the lower and the upper bound. ``None`` in a pair gives a
            one-sided bound. It can be changed after calibration.
        guarantee: A stronger promise: by group, joint, or with a confidence level.
        shift: How `adapt` weighs cases.
        case: A column of the table. All predictions with one value in it are a single case, such as a patient.
        outline: Also learn an inner and an outer mask, which `predict` adds as ``"outline"``.
        lesions: Also give each lesion an interval. `predict` adds ``"lesions"`` and the metric ``"missed_lesions"``.

    The verbs share three arguments:

    - ``predictions`` is an iterable of `Prediction` objects or bare label maps, or a mapping from names to them, such
      as `read_masks` returns. What `measure` returned may stand for all three arguments.
    - ``truths`` has for each prediction a mask, a measured number, a mapping of metric names to those, or ``None``. Two
      mappings are matched by name.
    - ``table`` is a DataFrame or a dict of columns, which ``case=``, ``where=``, ``group=``, a `Shift`'s key and the
      parameters of a `Derived` function may name. Named cases are joined to its column of names. Otherwise it has a
      row for each prediction, in order.

    >>> import numpy as np
    >>> def square(side):
    ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
    >>> sides = range(10, 29)
    >>> calibrator = Calibrator(alpha=0.1).calibrate([square(side) for side in sides], [side**2 + 7 for side in sides])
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
        """A new calibrator from a file that a `Calibrator`, the command or the callback saved, with its settings.

        Args:
            path: The file.
            metric: A file cannot hold functions, so give each `Derived` and `CustomMetric` again, under its name.
            shift: Likewise, if its weights come from your own function.
        """
        state = from_plain(read_state(Path(path)))
        if state.calibration is None:
            raise ValueError(f"{path} holds a callback's directions and no calibration. Save it after validate.")
        with worded_for(cls._interface):
            calibrator = cls(**stored_arguments(state, metric, shift))
        calibrator._network = stored_network(state.calibration)
        calibrator._start_afresh(state)
        calibrator._usable_calibration()  # which checks the user's functions
        return calibrator

    @property
    def alpha(self) -> Alpha:
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: Alpha) -> None:
        self._alpha = checked_alpha(alpha)

    @property
    def beta(self) -> dict[str, float | tuple[float, float]]:
        """Each metric's threshold, a pair if ``alpha`` is. Under groups or weights, the calibration cases' median."""
        return summary.typical_betas(self._usable_calibration(), self._settings)

    @property
    def scores(self) -> dict[str, Scores]:
        """Each metric's calibration cases: those that have a truth for it."""
        calibration = self._usable_calibration()
        return {name: calibration.scores_of(name) for name in calibration.scores}

    @property
    def evaluation(self) -> Evaluations:
        """Each metric's `Evaluation` in the latest test, and any ``"lesions"``. It has ``to_pandas()``."""
        latest = self._latest_results()
        if latest.test is None:
            raise RuntimeError(_NOT_TESTED.worded(self._interface))
        return Evaluations(with_lesions(latest.evaluations, latest.test.results.lesions))

    @property
    def predicted(self) -> Intervals:
        """Each metric's intervals in the latest prediction."""
        latest = self._latest_results()
        if latest.prediction is None:
            raise RuntimeError(_NOT_PREDICTED.worded(self._interface))
        return latest.prediction.results.as_returned()

    def measure(self, predictions: Predictions, truths: Any = None, table: Any = None) -> Measurements:
        """Do the slow half of the other verbs, once. They take the result, or some of its cases, as their argument."""
        conventions = replace(self._state.conventions, uses_contrast=True)  # they may serve another calibration
        measurer = self._measurer(conventions, with_truth=truths is not None)
        return self._measure(measurer, predictions, truths, table, skips_unlabelled=False)

    def calibrate(self, predictions: Predictions, truths: Any = None, table: Any = None) -> Self:
        """Learn the errors of labelled cases, in place of any earlier calibration. Returns the calibrator."""
        _check_has_truths(predictions, truths)
        measurements = self._measure(self._measurer(Conventions(), with_truth=True), predictions, truths, table)
        settings = self._given_settings().for_dims(measurements.dims)
        compatibility.check_same_settings(measurements, settings, self._directions(settings))
        _check_has_shift_key(measurements, settings)
        with worded_for(self._interface):
            self._calibrate(measurements, self._state_for(measurements, settings))
        self._warn_of_problems()
        return self

    def test(self, predictions: Predictions, truths: Any = None, table: Any = None) -> dict[str, float]:
        """Check the intervals on other labelled cases. Returns the coverage and the width, under the logged keys."""
        _check_has_truths(predictions, truths)
        keep_outline = _discard if self._returns_outline() else None
        results = self._apply(predictions, truths, table, is_test=True, keep_outline=keep_outline)
        return {key + suffix: value for key, suffix, value in summary.evaluation_logs(results, self._settings)}

    def predict(self, predictions: Predictions, table: Any = None) -> Intervals:
        """A dict with an `Interval` for each metric, and any ``"outline"`` or ``"lesions"``. It has ``to_pandas()``."""
        outlines: list[OutlineMasks] = []
        keep_outline = (lambda part, name, masks: outlines.append(masks)) if self._returns_outline() else None
        results = self._apply(predictions, None, table, is_test=False, keep_outline=keep_outline)
        intervals = results.as_returned()
        if outlines:
            intervals[OUTLINE] = joined_masks(outlines)
        return intervals

    def adapt(self, predictions: Predictions, table: Any = None) -> ShiftReport:
        """Weigh the calibration for data like these unlabelled cases, replacing any earlier weights."""
        self._check_can_adapt()
        measurements = self._measure_new(predictions, None, table, is_test=False)
        if self._settings.shift.kind == "function":
            _check_has_shift_key(measurements, self._settings)
        with worded_for(self._interface):
            return self._adapt(measurements)

    def undo_adapt(self) -> None:
        """Go back to equal weights."""
        if (calibration := self._state.calibration) is not None:
            self._state.calibration = replace(calibration, weighting=None, shift_report=None, adapted_to={})

    def shift_p_value(self, predictions: Predictions, table: Any = None) -> float:
        """Test whether these unlabelled cases look like the calibration cases. Small means that they do not."""
        measurements = self._measure_new(predictions, None, table, is_test=False)
        with worded_for(self._interface):
            return self._shift_p_value(measurements)

    def summary(self, *, by: By = None, threshold: Threshold = None) -> str:
        """Some lines to print about the calibration, with its warnings. After a test, they go on to its validation.

        Args:
            by: Also give the test's coverage and width by this column of its table, or by each of a list of columns.
                A mapping such as ``{"site": values}`` gives a column itself: in the order of the tested cases, or as
                a mapping from their names.
            threshold: Also count the cases whose whole interval lay above or below this number, and those for which
                that was wrong. A mapping gives some metrics a threshold each.
        """
        lines = [summary.summary(self._state, self._settings, self._interface)]
        if threshold is not None and self._latest_results().test is None:
            raise RuntimeError(f"threshold= counts a test's verdicts. {_NOT_TESTED.worded(self._interface)}")
        if (validation := self._validate(by, self._assign_thresholds(threshold))) is not None:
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
        calibration, settings = self._usable_calibration(), self._settings
        latest = self._latest_results().named(ids)
        latest.check_alpha(settings.alpha)
        if cohort and latest.prediction is None:
            raise RuntimeError(f"A cohort's mean needs its cases. {_NOT_PREDICTED.worded(self._interface)}")
        means = summary.cohort_means(calibration, latest, settings.alpha) if cohort else {}
        thresholds = self._assign_thresholds(threshold)
        validation = self._validate(by, thresholds)
        Report(self._state, settings, self._interface, latest, validation, thresholds, means).write(Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a JSON file, which is replaced only by a whole one."""
        if self._state.calibration is None and not self._state.directions:
            raise RuntimeError(_NOTHING_TO_SAVE.worded(self._interface))
        write_state(Path(path), to_plain(self._state, self._settings))

    # The shells build on what follows: first the settings and the state.

    def _network_arguments(self) -> NetworkArguments:
        """The defaults, unless a file of the callback has been loaded."""
        return self._network

    def _given_settings(self) -> Settings:
        """From the attributes as they are now, since users may change them."""
        return Settings.of(self, self._network_arguments())

    @property
    def _settings(self) -> Settings:
        """With the default metric and the structures that the state was made for."""
        settings = self._state.resolved(self._given_settings())
        recipe = self._folder_recipe(settings)
        return settings if recipe is None else replace(settings, structures=recipe.structures)

    def _folder_recipe(self, settings: Settings) -> FolderRecipe | None:
        """The command's structures, as long as the metrics are still theirs."""
        recipe = self._state.folder
        return recipe if recipe is not None and is_about(recipe, settings) else None

    def _usable_calibration(self) -> Calibration:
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
        for problem in [] if calibration is None else summary.problems_of(calibration, self._settings):
            if problem not in self._warned:
                self._warned.add(problem)
                self._warn(problem.worded(self._interface))

    # The statistics, for cases that have been measured.

    def _calibrate(self, measurements: Measurements, state: State) -> Calibration:
        """``state`` says where the cases came from."""
        settings = self._given_settings().for_dims(measurements.dims)
        if state.folder is not None:
            settings = replace(settings, structures=state.folder.structures)
        calibration = calibration_from(measurements, settings)
        outlines_in_pixels = any(scores.unit == "px" for scores in calibration.outlines.values())
        conventions = replace(
            measurements.conventions, outlines_in_pixels=outlines_in_pixels, uses_contrast=uses_contrast(calibration)
        )
        self._start_afresh(replace(state, calibration=calibration, conventions=conventions))
        return calibration

    def _bound(self, measurements: Measurements, is_test: bool) -> Results:
        return results_for(measurements, self._usable_calibration(), self._settings, is_test)

    def _keep_results(self, results: Results | None, is_test: bool, galleries: Sequence[KeptCases]) -> list[str]:
        """Returns their warnings, which the caller gives last, so that one that is raised loses no results."""
        outcome = None
        if results is not None:
            for remark in results.remarks:
                self._remark(remark.worded(self._interface))
            promise = Promise.of(self._usable_calibration(), self._settings)
            warnings = [problem.worded(self._interface) for problem in results.problems]
            outcome = Outcome.of(results, promise, warnings, place_pictures(galleries, results.position))
        if is_test:
            self._latest = self._latest.after_test(outcome, self._settings.guarantee.is_grouped)
        else:
            self._latest = replace(self._latest, prediction=outcome)
        return [] if outcome is None else outcome.warnings

    def _assign_thresholds(self, threshold: Threshold) -> dict[str, float]:
        with worded_for(self._interface):
            return assign_thresholds(threshold, self._usable_calibration())

    def _validate(self, by: By, thresholds: Mapping[str, float]) -> Validation | None:
        """Of the latest test, if there was one."""
        if (test := self._latest_results().test) is not None:
            return Validation(test, self._usable_calibration(), self._settings, by, thresholds)
        if by is not None:
            raise RuntimeError(f"by= divides a test's cases. {_NOT_TESTED.worded(self._interface)}")
        return None

    def _describe(self, validation: Validation) -> str:
        present = Promise.of(self._usable_calibration(), self._settings)
        return describe_validation(validation, self._state, present, self._interface)

    def _check_can_adapt(self) -> None:
        calibration, settings = self._usable_calibration(), self._settings
        check_weighting_allowed(settings.guarantee)
        if settings.lesions is not None:
            check_promise_suits_lesions(settings.guarantee, is_weighted=True)
        check_stored(calibration, settings.shift)

    def _adapt(self, measurements: Measurements) -> ShiftReport:
        calibration, settings = self._usable_calibration(), self._settings
        new_cases = new_cases_of(measurements, calibration, settings)
        calibration = adapted(calibration, settings.shift, new_cases, settings.alpha, settings.guarantee)
        self._state.calibration = calibration
        self._warn_of_problems()
        assert calibration.shift_report is not None
        return calibration.shift_report

    def _shift_p_value(self, measurements: Measurements) -> float:
        calibration = self._usable_calibration()
        new_cases = new_cases_of(measurements, calibration, self._settings)
        return two_sample_p_value(calibration.distinct_features()["latent"], new_cases.features["latent"])

    # Measuring plain predictions.

    def _apply(
        self, predictions: Predictions, truths: Any, table: Any, is_test: bool, keep_outline: KeepOutline | None
    ) -> Results:
        calibration, settings = self._usable_calibration(), self._settings
        check_weights_apply(calibration, settings)
        self._warn_of_problems()
        measurer = self._measurer_of_new_cases(is_test, keep_outline)
        gallery = Gallery(calibration, measurer.settings, measurer.directions, measurer.conventions)
        measurer.offer_picture = gallery.offer
        measurements = self._measure_like_the_calibration(measurer, predictions, truths, table)
        if calibration.weighting is not None and calibration.weighting.kind == "function":
            _check_has_shift_key(measurements, settings)
        with worded_for(self._interface):
            results = self._bound(measurements, is_test)
        if settings.case is None and measurements.rows.names is not None:
            results = results.with_case_ids(results.names)
        for message in self._keep_results(results, is_test, [gallery.finish()]):
            self._warn(message)
        return results

    def _measure_new(
        self, predictions: Predictions, truths: Any, table: Any, is_test: bool, keep_outline: KeepOutline | None = None
    ) -> Measurements:
        measurer = self._measurer_of_new_cases(is_test, keep_outline)
        return self._measure_like_the_calibration(measurer, predictions, truths, table)

    def _measure_like_the_calibration(
        self, measurer: CaseMeasurer, predictions: Predictions, truths: Any, table: Any
    ) -> Measurements:
        measurements = self._measure(measurer, predictions, truths, table)
        compatibility.check_same_settings(measurements, measurer.settings, measurer.directions)
        with worded_for(self._interface):
            return compatibility.like_the_calibration(measurements, self._state, self._usable_calibration())

    def _measurer_of_new_cases(self, is_test: bool, keep_outline: KeepOutline | None) -> CaseMeasurer:
        """It measures them as the calibration's own were measured."""
        state, calibration = self._state, self._usable_calibration()
        measurer = self._measurer(compatibility.conventions_for_new_cases(state, calibration), with_truth=is_test)
        compatibility.check_usual_threshold(state)
        settings = replace(measurer.settings, has_default_metric=False)
        draw = partial(draw_outline, calibration, settings, measurer.directions)
        drawing = None if keep_outline is None else Drawing(draw, keep_outline)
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

    def _measurer(self, conventions: Conventions, with_truth: bool) -> CaseMeasurer:
        settings = self._settings
        compatibility.check_needs_no_network(settings)
        recipe = self._folder_recipe(settings)
        with_logits = None if recipe is None else recipe.has_logits
        return CaseMeasurer(settings, self._directions(settings), conventions, recipe, with_truth, with_logits)

    def _measure(
        self, measurer: CaseMeasurer, predictions: Predictions, truths: Any, table: Any, skips_unlabelled: bool = True
    ) -> Measurements:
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
        return map(measurer.measure, cases)

    def _directions(self, settings: Settings) -> Choice:
        """Empty, unless a callback has learned a probe and a floor at the logits."""
        return self._state.usable_directions(settings)

    def _state_for(self, measurements: Measurements, settings: Settings) -> State:
        """The state that a calibration on plain predictions goes into."""
        state = self._state.without_calibration().without_stale_directions(settings)
        evidence, has_logits = measurements.evidence, not measurements.rows.lacks_logits.any()
        seen_labels = _seen_labels(measurements, settings)
        if (recipe := self._folder_recipe(settings)) is not None:
            folder = replace(recipe, has_logits=has_logits, has_met_1_mm=evidence.has_1_mm, seen_labels=seen_labels)
            return replace(state, folder=folder)
        arrays = ArrayRecipe(has_logits, evidence.structures, evidence.is_renumbered, evidence.has_1_mm, seen_labels)
        return replace(state, arrays=arrays)

    def _returns_outline(self) -> bool:
        """The command learns an outline for each structure unasked, and those are for its ``--outlines``."""
        return OUTLINE in self._settings.outline_regions and not self._settings.structures


def _seen_labels(measurements: Measurements, settings: Settings) -> list[int] | None:
    """Those that the files held or the metrics name. ``None`` if no other label could go unmeasured in silence."""
    evidence = measurements.evidence
    classes = [region.classes for metric in settings.every_metric.values() for region in metric.regions]
    if not evidence.labels_by_file or None in classes:
        return None
    return sorted(evidence.labels.union(*filter(None, classes)))


def _check_has_truths(predictions: Predictions, truths: Any) -> None:
    if not isinstance(predictions, Measurements):
        if truths is None:
            raise TypeError("The truths are missing. Give a true mask or a measured number for each prediction.")
    elif any(each.truth is None for each in predictions.rows.measurements.values()):
        raise ValueError("These Measurements have no truths. Call measure(predictions, truths).")


def _check_has_shift_key(measurements: Measurements, settings: Settings) -> None:
    rows, key = measurements.rows, settings.shift.key
    if key is not None and rows.classes is None and "key" not in rows.features:
        raise ValueError(f"The table must have a column {key!r}, from which the Shift's weights are computed.")


def _discard(*arguments: Any) -> None:
    """A test draws the outlines only to know their sizes."""
