"""Keeping what the latest test and prediction gave, for the summary and the report that are asked for later."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.results import Evaluation, Interval
from lightning_compass.measure.rows import Position, find_rows, take_rows
from lightning_compass.report.pictures.gallery import Picture
from lightning_compass.settings import Settings


@dataclass(frozen=True)
class Promise:
    """The part of the guarantee that a user can change after calibrating, as it stood at one moment.

    Attributes:
        alpha: The miss rate.
        joint: Whether it is about all metrics at once.
        confidence: The share of calibrations that must keep it, if one was asked for.
        effective_sample_size: What the weighted calibration cases are worth, or ``None`` if there are no weights.
        is_approximate: It is with weights, or with pooled folds.
    """

    alpha: Alpha
    joint: bool
    confidence: float | None
    effective_sample_size: float | None
    is_approximate: bool

    @staticmethod
    def of(calibration: Calibration, settings: Settings) -> "Promise":
        shift_report = calibration.shift_report
        return Promise(
            alpha=settings.alpha,
            joint=settings.guarantee.joint,
            confidence=settings.guarantee.confidence,
            effective_sample_size=None if shift_report is None else shift_report.effective_sample_size,
            is_approximate=bool(calibration.folds) or calibration.weighting is not None,
        )

    def applied_to(self, settings: Settings) -> Settings:
        """Return the settings as they were under this promise."""
        guarantee = replace(settings.guarantee, joint=self.joint, confidence=self.confidence)
        return replace(settings, alpha=self.alpha, guarantee=guarantee)


@dataclass(frozen=True)
class Outcome:
    """One test or one prediction: its results, the promise that they were made under, and what to show with them."""

    results: Results
    promise: Promise
    warnings: list[str]
    pictures: list[Picture]

    @staticmethod
    def of(results: Results, promise: Promise, warnings: list[str], pictures: list[Picture]) -> "Outcome":
        """Make an outcome whose names tell the cases of several loaders apart."""
        names = results.names
        loaders = results.position.loader.tolist()
        if len(set(loaders)) > 1 and len(set(names)) < len(names):
            names = [f"{name} of loader {loader}" for name, loader in zip(names, loaders, strict=True)]
        # Without what a source has added to the position, it can be sent to another process.
        position = Position(*(getattr(results.position, column.name) for column in fields(Position)))
        return Outcome(replace(results, names=names, position=position), promise, warnings, pictures)


@dataclass(frozen=True)
class Latest:
    """The latest test and the latest prediction.

    Attributes:
        test: The latest test, if there was one.
        evaluations: Its results as users get them, by metric.
        prediction: The latest prediction, if there was one.
    """

    test: Outcome | None = None
    evaluations: dict[str, Evaluation] = field(default_factory=dict)
    prediction: Outcome | None = None

    def after_test(self, test: Outcome | None, is_grouped: bool) -> "Latest":
        evaluations = {} if test is None else test.results.build_evaluations(is_grouped)
        return replace(self, test=test, evaluations=evaluations)

    def new_intervals(self) -> dict[str, Interval]:
        """Return the intervals of the predicted cases that did not calibrate."""
        if self.prediction is None:
            return {}
        results = self.prediction.results
        return take_rows(results.intervals, find_rows(~results.has_calibrated))

    @property
    def shown(self) -> Outcome | None:
        """The outcome whose cases the page opens with."""
        return self.prediction or self.test

    def with_shown(self, **changes: Any) -> "Latest":
        """Return a copy in which some fields of the `shown` outcome are replaced."""
        if self.prediction is not None:
            return replace(self, prediction=replace(self.prediction, **changes))
        if self.test is not None:
            return replace(self, test=replace(self.test, **changes))
        return self

    def with_names(self, ids: Sequence[Any] | None) -> "Latest":
        """Return a copy in which the predicted cases have these names."""
        if ids is None:
            return self
        count = 0 if self.prediction is None else len(self.prediction.results.names)
        if len(ids) != count:
            raise ValueError(f"There are {len(ids)} ids for {count} predicted cases. Give one for each.")
        if self.prediction is None:
            return self
        names = list(map(str, ids.tolist() if isinstance(ids, Tensor) else ids))
        return self.with_shown(results=replace(self.prediction.results, names=names))

    def check_alpha(self, alpha: Alpha) -> None:
        """Refuse to put results of another miss rate on one page with the calibration at this one."""
        for outcome in filter(None, (self.prediction, self.test)):
            if outcome.promise.alpha != alpha:
                raise ValueError(
                    f"The latest test or prediction had alpha={outcome.promise.alpha}, and it is now {alpha}, so one "
                    "page would make two promises. Run it again, or set alpha back."
                )


def is_numbered_as_loaded(results: Results) -> bool:
    """Say whether the cases have no names, and came from a loader that shuffles or otherwise hides its order."""
    position = results.position
    first = next(iter(results.intervals.values()))
    numbers = [str(item) for item in position.item.tolist()]
    has_names = first.case_ids is not None or first.row_names != numbers
    return not has_names and not position.is_item_known.all()
