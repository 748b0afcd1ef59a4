"""Computing the figures of a validation, once for the printed summary, the page and the methods paragraph.

An observed coverage differs from the promise by chance, in the calibration and in the test. So each comes with its
`Luck`: the range that chance gives, and on which side of it the coverage lies.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from lightning_compass._wording import name_with_unit, natural_sort_key
from lightning_compass.conformal.agreement import Agreement, compute_agreement
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import index_rows_by_group
from lightning_compass.conformal.luck import (
    TAIL,
    GroupDraw,
    compute_exact_limits,
    compute_usual_counts,
    count_missed_gaps,
)
from lightning_compass.conformal.quality import split_into_fifths
from lightning_compass.conformal.quantiles import Alpha, promised_coverage
from lightning_compass.conformal.results import Evaluation
from lightning_compass.measure.rows import find_rows, take_rows
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.report.latest import Outcome
from lightning_compass.report.logged import compute_evaluation_logs
from lightning_compass.report.numbers import choose_decimals_for, format_decimals
from lightning_compass.report.thresholds import Decisions, count_decisions
from lightning_compass.report.validation.columns import By, read_columns
from lightning_compass.settings import Settings

MAX_SUBSETS = 30
"""A column with more values than this, such as a date, has its rarest ones taken together."""


class Finding(Enum):
    """Where the observed coverage lies, against the range that chance gives.

    A calibration may aim higher than its promise, as with a confidence level. So a coverage can be `UNDER_BUT_KEPT`.
    """

    UNDER = auto()
    UNDER_BUT_KEPT = auto()
    WITHIN = auto()
    OVER = auto()


@dataclass(frozen=True)
class Observed:
    """What was observed on some rows of a test, which are cases or lesions.

    Attributes:
        rows: How many there are.
        covered: How many of their intervals held the truth.
        coverage: The share that did. For lesions it is a mean within each case and then across the cases.
        mean_width: The mean width, taken in the same way.
        limits: The exact 95% confidence limits of the coverage, if each row is a patient of its own.
    """

    rows: int
    covered: int
    coverage: float
    mean_width: float
    limits: tuple[float, float] | None


@dataclass(frozen=True)
class Luck:
    """How an observed coverage compares with what chance gives.

    Attributes:
        calibrated: The number of calibration cases.
        tested: The number of test cases.
        usual: The lowest and the highest coverage that 19 of 20 such studies observe, if the guarantee holds.
        finding: Where the observed coverage lies.
    """

    calibrated: int
    tested: int
    usual: tuple[float, float]
    finding: Finding


@dataclass(frozen=True)
class JointValidation:
    """The coverage of all metrics at once, over the cases that have every truth."""

    observed: Observed
    luck: Luck
    poor_groups: dict[str, Observed]


@dataclass(frozen=True)
class MetricValidation:
    """The figures of one metric, over the rows that have its truth.

    Attributes:
        key: Its name as in the logged keys, which is ``"lesions/<metric>"`` for the lesions'.
        is_of_lesions: Whether the rows are lesions, and not cases.
        evaluation: The rows' intervals and truths.
        case_rows: Each row's case among the test's.
        promised: The promised coverage.
        observed: The coverage and the width over all rows.
        luck: How that coverage compares with chance.
        poor_groups: Those of the calibration's groups whose own coverage is under the promise, beyond luck.
        truths_below: The misses below the interval.
        truths_above: The misses above it.
        agreement: ``None`` if there are too few rows, or the metric has no estimate of its own.
        by_size: The fifths of the rows, by their estimates.
        by_column: For each heading, the rows that have each value.
        decisions: How the verdicts turned out, if the metric has a threshold.
    """

    key: str
    is_of_lesions: bool
    evaluation: Evaluation
    case_rows: Tensor
    promised: float
    observed: Observed
    luck: Luck
    poor_groups: dict[str, Observed]
    truths_below: int
    truths_above: int
    agreement: Agreement | None
    by_size: dict[str, Observed]
    by_column: dict[str, dict[str, Observed]]
    decisions: Decisions | None

    @property
    def unit(self) -> str:
        return self.evaluation.interval.unit

    @property
    def title(self) -> str:
        return name_with_unit(self.key, self.unit)


class Validation:
    """All figures of one test.

    Args:
        test: The latest test.
        calibration: The calibration that it tested.
        settings: The present settings. The promise is the test's own.
        by: The columns that the user asks for.
        thresholds: The clinical thresholds, by metric.

    Attributes:
        logged: The values that the test returned, by their keys.
        metrics: The figures of the metrics for which some row has a truth, by their keys.
        joint: The figures of a joint promise about several metrics, if some case has all their truths.
    """

    def __init__(
        self, test: Outcome, calibration: Calibration, settings: Settings, by: By, thresholds: Mapping[str, float]
    ) -> None:
        self.test = test
        self.results: Results = test.results
        self.calibration = calibration
        self.settings = test.promise.applied_to(settings)
        self.logged = {
            key + suffix: value for key, suffix, value in compute_evaluation_logs(self.results, self.settings)
        }
        self._columns = read_columns(by, self.results, self.settings)
        self._thresholds = thresholds
        self.metrics = {metric.key: metric for metric in self._validate_each()}
        self.joint = self._validate_jointly()

    def logged_for(self, metric: MetricValidation, figure: str) -> float:
        """Return a metric's logged ``figure``, such as ``"interval_score"``, or NaN if the metric has none."""
        return self.logged.get(f"compass/{metric.key}/{figure}", float("nan"))

    def _validate_each(self) -> Iterator[MetricValidation]:
        results = self.results
        for name, evaluation in results.build_evaluations(is_grouped=False).items():
            if len(evaluation.truth):
                sizes = self.calibration.count_labelled_cases(name, self.settings.guarantee.joint)
                yield self._validate(name, evaluation, find_rows(~results.missing[name]), sizes, is_of_lesions=False)

        lesions = results.lesions
        if lesions is None or not lesions.has_truth.any():
            return
        rows = find_rows(lesions.has_truth)
        for name, interval in lesions.intervals.items():
            key = f"{LESIONS}/{name}"
            curve = results.coverage_curves.get(key, [])
            evaluation = Evaluation(take_rows(interval, rows), lesions.truths[name][rows], None, curve)
            sizes = self.calibration.count_cases_with_lesions()
            yield self._validate(key, evaluation, lesions.case_rows[rows], sizes, is_of_lesions=True)

    def _validate(
        self, key: str, evaluation: Evaluation, case_rows: Tensor, sizes: Mapping[str, int], is_of_lesions: bool
    ) -> MetricValidation:
        """Compute one metric's figures. ``sizes`` has the number of cases that calibrated it in each group."""
        interval = evaluation.interval
        truth = evaluation.truth
        assert interval.alpha is not None
        patients = None if is_of_lesions else take_rows(self.results.patients, case_rows)
        tally = _Tally(interval.covers(truth), interval.width, case_rows, patients)
        observed = tally.observe(torch.arange(len(truth)))
        has_estimates = not self.settings.counts_missed_lesions(key)
        threshold = self._thresholds.get(key)

        by_column = {}
        for heading, values in self._columns.items():
            subsets = _divide_by_value(take_rows(values, case_rows))
            by_column[heading] = {value: tally.observe(rows) for value, rows in subsets.items()}
        fifths = _divide_by_size(evaluation) if has_estimates else {}
        return MetricValidation(
            key=key,
            is_of_lesions=is_of_lesions,
            evaluation=evaluation,
            case_rows=case_rows,
            promised=promised_coverage(interval.alpha),
            observed=observed,
            luck=self._weigh_luck(interval.alpha, observed, case_rows.unique(), sizes),
            poor_groups=self._find_poor_groups(interval.alpha, tally, sizes),
            truths_below=int((truth < interval.lower).sum()),
            truths_above=int((truth > interval.upper).sum()),
            agreement=compute_agreement(interval.estimate, truth) if has_estimates else None,
            by_size={label: tally.observe(rows) for label, rows in fifths.items()},
            by_column=by_column,
            decisions=None if threshold is None else count_decisions(interval, truth, threshold),
        )

    def _validate_jointly(self) -> JointValidation | None:
        results = self.results
        alpha = self.settings.alpha
        if not self.settings.guarantee.joint or len(results.intervals) < 2:
            return None
        is_covered, has_truths = results.covers_jointly()
        if not has_truths.any():
            return None
        cases = find_rows(has_truths)
        no_widths = torch.full((len(cases),), torch.nan)
        tally = _Tally(is_covered[cases], no_widths, cases, take_rows(results.patients, cases))
        observed = tally.observe(torch.arange(len(cases)))
        sizes = self.calibration.count_labelled_cases(next(iter(results.intervals)), is_joint=True)
        luck = self._weigh_luck(alpha, observed, cases, sizes)
        return JointValidation(observed, luck, self._find_poor_groups(alpha, tally, sizes))

    def _find_poor_groups(self, alpha: Alpha, tally: "_Tally", sizes: Mapping[str, int]) -> dict[str, Observed]:
        """Find the groups that are covered less than luck explains. They share the chance of a false finding."""
        rows_by_group = index_rows_by_group(take_rows(self.results.groups, tally.case_rows))
        if len(rows_by_group) < 2:  # the finding for all rows is then about that group
            return {}
        poor = {}
        for group, rows in sorted(rows_by_group.items()):
            observed = tally.observe(rows)
            luck = self._weigh_luck(alpha, observed, tally.case_rows[rows].unique(), sizes, TAIL / len(rows_by_group))
            if luck.finding is Finding.UNDER:
                poor[group] = observed
        return poor

    def _weigh_luck(
        self, alpha: Alpha, observed: Observed, cases: Tensor, sizes: Mapping[str, int], tail: float = TAIL
    ) -> Luck:
        """Set a coverage against chance.

        A case counts as wholly covered or wholly missed. The shares of its lesions vary less than that, so the range is
        safe.
        """
        tested_by_group = Counter(take_rows(self.results.groups, cases))
        draws = [self._draw(alpha, tested, sizes.get(group, 0)) for group, tested in tested_by_group.items()]
        fewest, most = compute_usual_counts(draws, tail)

        covered = round(observed.coverage * len(cases))
        finding = Finding.WITHIN
        if covered < fewest:
            finding = Finding.UNDER if observed.coverage < promised_coverage(alpha) else Finding.UNDER_BUT_KEPT
        elif covered > most:
            finding = Finding.OVER
        calibrated = sum(sizes.get(group, 0) for group in tested_by_group)
        return Luck(calibrated, len(cases), (fewest / len(cases), most / len(cases)), finding)

    def _draw(self, alpha: Alpha, tested: int, calibrated: int) -> GroupDraw:
        promise = self.test.promise
        if promise.effective_sample_size is None:
            return GroupDraw(tested, calibrated, count_missed_gaps(calibrated, alpha, promise.confidence))
        # Weighted cases are worth fewer, and their beta has no one rank.
        worth = calibrated * promise.effective_sample_size / self.calibration.group_sizes.total()
        return GroupDraw.at_the_promise(tested, worth, alpha)


@dataclass(frozen=True)
class _Tally:
    """One metric's rows, of which any subset can be observed.

    Attributes:
        is_covered: Whether each row's interval holds its truth.
        width: Each row's width.
        case_rows: Each row's case.
        patients: Each row's patient, or ``None`` if the rows can never be taken for independent.
    """

    is_covered: Tensor
    width: Tensor
    case_rows: Tensor
    patients: Tensor | None

    def observe(self, rows: Tensor) -> Observed:
        """Observe some rows. Each case has the same weight, which its rows share."""
        _, case_of, rows_by_case = self.case_rows[rows].unique(return_inverse=True, return_counts=True)
        weights = 1 / rows_by_case[case_of].double()
        is_covered = self.is_covered[rows]
        width = self.width[rows]
        has_width = ~width.isnan()
        covered = int(is_covered.sum())
        is_independent = self.patients is not None and len(self.patients[rows].unique()) == len(rows)
        return Observed(
            rows=len(rows),
            covered=covered,
            coverage=float(weights[is_covered].sum() / len(rows_by_case)),
            mean_width=float((weights * width)[has_width].sum() / weights[has_width].sum()),
            limits=compute_exact_limits(covered, len(rows)) if is_independent else None,
        )


def _divide_by_size(evaluation: Evaluation) -> dict[str, Tensor]:
    """Divide the rows into the fifths of ``worst_fifth_coverage``.

    Fifths that span the same estimates are one subset.
    """
    estimate = evaluation.interval.estimate
    decimals = choose_decimals_for(evaluation.interval)
    subsets: dict[str, Tensor] = {}
    for rows in split_into_fifths(estimate):
        label = " to ".join(format_decimals(float(estimate[row]), decimals) for row in (rows[0], rows[-1]))
        subsets[label] = torch.cat([subsets.get(label, rows[:0]), rows])
    return subsets


def _divide_by_value(values: list[str]) -> dict[str, Tensor]:
    """Divide the rows by a column's values, of which the rarest are taken together if there are too many."""
    rows_by_value = index_rows_by_group(values)
    by_count = sorted(rows_by_value, key=lambda value: (-len(rows_by_value[value]), natural_sort_key(value)))
    common = by_count if len(by_count) <= MAX_SUBSETS else by_count[: MAX_SUBSETS - 1]
    subsets = {value: rows_by_value[value] for value in sorted(common, key=natural_sort_key)}
    if rare := by_count[len(common) :]:
        subsets[f"({len(rare)} other values)"] = torch.cat([rows_by_value[value] for value in rare])
    return subsets
