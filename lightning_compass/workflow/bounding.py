"""From new cases to their intervals, whatever their source."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass._warnings import warn
from lightning_compass.conformal.calibration import Calibration, split_cp_bounds
from lightning_compass.conformal.diagnostics import too_few, undercoverage
from lightning_compass.conformal.quantiles import cases_needed, side_rates
from lightning_compass.conformal.results import Evaluation, Interval
from lightning_compass.conformal.shift import new_weights
from lightning_compass.guards.plausibility import partly_labelled
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import Cases
from lightning_compass.measurement.places import repeats
from lightning_compass.measurement.rows import Bounds, Place, selected
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.perturbation.responses import LINEAR
from lightning_compass.settings import Settings

_UNDERCOVERAGE_RISK = 0.005
_STEADY_CASES = 50


@dataclass
class OutlineResults:
    """``is_covered`` and ``sizes`` have a column for the inner masks and one for the outer."""

    is_covered: Tensor
    sizes: Tensor
    true_size: Tensor

    @property
    def is_missing(self) -> Tensor:
        return self.true_size.isnan()


@dataclass
class Results:
    """A loop's cases, from all ranks, in data set order or that of their ids. ``has_calibrated`` marks known ones."""

    intervals: dict[str, Interval]
    place: Place
    groups: list[str]
    truths: dict[str, Tensor]
    split_cp: dict[str, Bounds]
    is_on_every_rank: bool
    missing: dict[str, Tensor]
    names: list[str]
    has_calibrated: Tensor
    outline: OutlineResults | None

    def evaluations(self, is_grouped: bool) -> dict[str, Evaluation]:
        """Of the cases that have each metric's truth."""
        groups = self.groups if is_grouped else None
        return {
            name: selected(Evaluation(each, self.truths[name], groups), (~self.missing[name]).nonzero()[:, 0])
            for name, each in self.intervals.items()
        }


class Bounder:
    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._calibration, self._settings = calibration, settings
        self._known_groups = set(calibration.group_sizes)

    def results(self, cases: Cases, is_on_every_rank: bool = True) -> Results:
        margins = self.betas(cases, split_cp=True) if cases.truths else {}
        split_cp = {
            name: Bounds(*split_cp_bounds(spread.estimate, margins[name], spread.lowest, spread.highest))
            for name, spread in cases.spreads.items()
            if margins
        }
        intervals, place = self.intervals(cases), cases.rows.place
        names = cases.rows.case_ids or cases.rows.file_names or list(map(str, range(len(cases.rows))))
        codes, outline = cases.as_new_cases().fingerprints, self._outline_results(cases)
        has_calibrated = torch.isin(codes, self._calibration.fingerprints) & (codes != BLANK)
        return Results(
            intervals,
            place,
            cases.groups,
            cases.truths,
            split_cp,
            is_on_every_rank,
            cases.missing,
            names,
            has_calibrated,
            outline,
        )

    def intervals(self, cases: Cases) -> dict[str, Interval]:
        settings, rows = self._settings, cases.rows
        betas: Mapping[str, Tensor] = {} if settings.needs_curves else self.betas(cases)
        is_skipped, intervals = rows.is_skipped, {}
        typicality = self._calibration.novelty().typicality(rows.features).masked_fill(is_skipped, torch.nan)
        for name, spread in cases.spreads.items():
            bounds = rows.measurements[name].curve_bounds if settings.needs_curves else None
            lower, upper = LINEAR.interval(spread, betas[name]) if bounds is None else (bounds.lower, bounds.upper)
            intervals[name] = Interval(
                spread.estimate, lower, upper, settings.units[name], settings.alpha, typicality, rows.case_ids
            )
        return intervals

    def betas(self, cases: Cases, split_cp: bool = False) -> dict[str, Tensor]:
        settings = self._settings
        for group in sorted(set(cases.groups) - self._known_groups):
            self._known_groups.add(group)
            warn(too_few(group, 0, cases_needed(settings.alpha, settings.guarantee.confidence)))
        return self._calibration.betas(settings.alpha, settings.guarantee, cases.groups, self._weights(cases), split_cp)

    def outline_betas(self, cases: Cases) -> Tensor:
        alpha, guarantee = self._settings.alpha, self._settings.guarantee
        return self._calibration.outline_betas(alpha, guarantee, cases.groups, self._weights(cases))[OUTLINE]

    def alarms(self, cases: Cases, results: Results) -> Iterator[str]:
        """What the new cases say about the guarantee."""
        calibration, settings, rows = self._calibration, self._settings, cases.rows
        is_repeat = repeats(rows.identity.content ^ rows.identity.case) & (rows.identity.content != BLANK)
        is_new = ~is_repeat & ~rows.is_skipped
        has_reference = calibration.weighting is None or bool(calibration.adapted_to)
        new = is_new.nonzero()[:, 0]
        features, groups = selected(rows.features, new), selected(results.groups, new)
        if has_reference and is_new.any() and calibration.novelty_among(groups).sounds_alarm(features):
            yield _unlike(calibration, settings, next(iter(results.intervals.values())))
        report = calibration.shift_report
        effective_share = 1.0 if report is None else report.effective_sample_size / calibration.group_sizes.total()
        yield from partly_labelled(cases)
        for name, truth in results.truths.items():
            known, sizes = is_new & ~results.missing[name], calibration.sizes_for(name, settings.guarantee.joint)
            counts = _tested_and_calibrated(results, known, sizes, effective_share)
            covered, risk = results.intervals[name].covers(truth)[known], _UNDERCOVERAGE_RISK / len(results.truths)
            if message := undercoverage(
                f"The intervals for {name!r}", int(covered.sum()), counts, settings.alpha, risk
            ):
                yield message
        if results.outline is not None:
            yield from self._outline_alarms(results, results.outline, is_new, effective_share)
        for name in settings.derived:
            if count := int((results.intervals[name].estimate.isnan() & ~rows.is_skipped).sum()):
                yield (
                    f"{name!r} is undefined for {count} case(s), as with a zero denominator. Their estimate is NaN and "
                    "their interval the whole range. Check those predictions."
                )

    def _outline_alarms(self, results: Results, outline: OutlineResults, is_new: Tensor, share: float) -> Iterator[str]:
        known = is_new & ~outline.is_missing
        sizes = Counter(
            selected(self._calibration.groups, (~self._calibration.outlines[OUTLINE].is_missing).nonzero()[:, 0])
        )
        counts = _tested_and_calibrated(results, known, sizes, share)
        rates, risk = side_rates(self._settings.alpha), _UNDERCOVERAGE_RISK / 2
        for side, rate, is_covered in zip(("inner", "outer"), rates, outline.is_covered[known].T, strict=True):
            if rate and (message := undercoverage(f"The {side} masks", int(is_covered.sum()), counts, rate, risk)):
                yield message

    def _weights(self, cases: Cases) -> Tensor | None:
        weighting = self._calibration.weighting
        return None if weighting is None else new_weights(weighting, self._settings.shift, cases.as_new_cases())

    def _outline_results(self, cases: Cases) -> OutlineResults | None:
        if (found := cases.rows.outlines.get(OUTLINE)) is None or found.sizes is None:
            return None
        scores, sizes = (torch.stack([each.lower, each.upper], dim=1) for each in (found.scores, found.sizes))
        return OutlineResults(scores <= self.outline_betas(cases), sizes, found.truth.value)


def _tested_and_calibrated(
    results: Results, is_tested: Tensor, sizes: Mapping[str, int], effective_share: float
) -> list[tuple[int, float]]:
    """The two numbers of cases, for each group."""
    tested = Counter(selected(results.groups, is_tested.nonzero()[:, 0]))
    return [(count, effective_share * sizes.get(group, 0)) for group, count in tested.items()]


def _unlike(calibration: Calibration, settings: Settings, interval: Interval) -> str:
    assert interval.typicality is not None
    needed, is_adapted = cases_needed(settings.alpha, settings.guarantee.confidence), bool(calibration.adapted_to)
    share = float((interval.typicality <= 0.05).to(torch.float64).mean())
    weigh = "" if settings.guarantee.confidence else f"call compass.adapt{' again' * is_adapted} on them, or "
    reference = "those adapted to" if is_adapted else "the calibration cases"
    return (
        f"These {len(interval.typicality)} cases are unlike {reference} ({share:.0%} have a typicality of 0.05 or "
        "less), so the intervals may cover less than they promise. Check that the preprocessing is the same. If it "
        f"is, {weigh}label some and calibrate on those: at least {needed}, and about {max(_STEADY_CASES, 2 * needed)} "
        "for steady coverage."
    )
