"""The page: the promise, the warnings, and then the numbers."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from pathlib import Path

from lightning_compass._replacing import replacing
from lightning_compass.conformal.cohort import doubts_about
from lightning_compass.conformal.diagnostics import compared
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.quality import worst_fifth_coverage
from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.problems import Shell
from lightning_compass.report.cases import UNUSUAL, case_table, number
from lightning_compass.report.latest import Latest
from lightning_compass.report.lesion_tables import lesion_table
from lightning_compass.report.lesions import MAY_NOT_BE_THERE, lesion_promise
from lightning_compass.report.summary import FOLDS_CAVEAT, cohort_caveat, problems_of
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

_WORST_FIFTH = "Coverage in the worst fifth by size"
_ABOUT_DICE = (
    "These are Dice scores. Look first at the masks with the lowest bounds. The bounds hold at their rate over all "
    "cases, and not among those that are picked by their bound."
)
_NO_NETWORK = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


@dataclass(frozen=True)
class Figure:
    svg: str
    caption: str


@dataclass
class Report:
    """It shows the calibration's warnings, those of the latest test and prediction, and any further ``warnings``."""

    state: State
    settings: Settings
    shell: Shell
    latest: Latest
    cohort: dict[str, Interval] = field(default_factory=dict)
    figures: Sequence[Figure] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._calibration = self.state.usable_calibration(self.settings, self.shell)

    def write(self, path: Path) -> None:
        style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "sort.js"))
        with replacing(path, keeps_rejected=True) as file:
            file.write(
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
                f'<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">'
                '<meta name="viewport" content="width=device-width, initial-scale=1">'
                f"<title>Measurements with intervals</title><style>{style}</style></head><body>"
                "<h1>Measurements with intervals</h1>"
            )
            sections = (
                self._promise,
                self._calibration_table,
                self._test,
                self._cohort,
                self._cases,
                self._lesions,
                self._pictures,
            )
            file.writelines(part for section in sections for part in section())
            file.write(
                "<footer>Made with lightning_compass. For research: it is not a medical device.</footer>"
                f"<script>{script}</script></body></html>\n"
            )

    def _promise(self) -> Iterator[str]:
        calibration, guarantee = self._calibration, self.settings.guarantee
        is_approximate = bool(calibration.folds) or calibration.weighting is not None
        what = "all its intervals hold their true values" if guarantee.joint else "each interval holds the true value"
        like = "those adapted to" if calibration.weighting else f"the {calibration.group_sizes.total()} that calibrated"
        rate = _percent(1 - sum(miss_rates(self.settings.alpha)))
        yield (
            f'<p class="promise">For a new case like {like}, {what} with a probability of '
            f"{'about' if is_approximate else 'at least'} {rate}.</p>"
        )
        more = [f"That is an average over cases{' of one group' * guarantee.is_grouped}, and no promise for each one."]
        if calibration.lesions is not None:
            more.append(f"For the lesions, {lesion_promise(self.settings)}.")
        if calibration.folds:
            more.append(f"The folds were pooled, so {FOLDS_CAVEAT}.")
        if calibration.weighting:
            more.append("The calibration is weighted for other cases, which is approximate.")
        if guarantee.confidence:
            more.append(f"This calibration keeps it with a confidence of {_percent(guarantee.confidence)}.")
        yield f"<p>{escape(' '.join(more))} The true value is that of the reference labels.</p>"
        warnings = [problem.worded(self.shell) for problem in problems_of(calibration, self.settings)]
        warnings += [*self.latest.test_warnings, *self.latest.warnings, *self.warnings]
        for name in self.cohort:
            warnings += doubts_about(calibration.scores_of(name), self.latest.new_intervals()[name])
        for warning in dict.fromkeys(warnings):
            yield f'<p class="warning"><strong>Warning.</strong> {escape(warning)}</p>'

    def _calibration_table(self) -> Iterator[str]:
        calibration, alpha, guarantee = self._calibration, self.settings.alpha, self.settings.guarantee
        source = self.state.source
        yield f"<h2>Calibration</h2><p>It measures {escape(source.describe() if source else 'the masks')}.</p>"
        across = calibration.covered_across_folds(alpha, guarantee) if calibration.folds else {}
        rows = []
        for name, found in compared(calibration, alpha, guarantee).items():
            scores = calibration.scores[name]
            cases = sum(calibration.sizes_for(name, guarantee.joint).values())
            row = [name, scores.unit, str(cases), number(float(scores.truth.nanmean())), number(found.mean_width)]
            row.append(_share(found.worst_fifth))
            rows.append(row + ([f"{across[name].double().mean():.1%}"] if across else []))
        headings = ["Cases", "Mean true value", "Mean width", _WORST_FIFTH, *["Coverage across folds"] * bool(across)]
        yield from _table(headings, rows)
        yield "<p>The cases are divided into fifths by their estimates. The promise is an average over all five.</p>"

    def _test(self) -> Iterator[str]:
        if not (tested := {name: each for name, each in self.latest.evaluations.items() if len(each.truth)}):
            return
        rows = []
        for name, each in tested.items():
            interval = each.interval
            is_covered = interval.covers(each.truth)
            row = [name, interval.unit, str(len(each.truth)), f"{is_covered.double().mean():.1%}"]
            row.append(number(float(interval.width.nanmean())))
            has_sizes = not self.settings.counts_missed_lesions(name)
            row.append(_share(worst_fifth_coverage(interval.estimate, is_covered) if has_sizes else math.nan))
            rows.append(row)
        yield "<h2>Test</h2><p>Coverage is the share of labelled test cases whose interval held the true value.</p>"
        yield from _table(["Cases", "Coverage", "Mean width", _WORST_FIFTH], rows)
        if shares := self.latest.outline_coverage:
            yield f"<p>The inner outline held for {shares[0]:.1%} of them, and the outer for {shares[1]:.1%}.</p>"
        if self.latest.tested_lesions is not None:
            yield from self._tested_lesions(self.latest.tested_lesions)

    def _tested_lesions(self, lesions: LesionIntervals) -> Iterator[str]:
        rows = []
        for name, interval in lesions.intervals.items():
            coverage = lesions.coverage_by_case(name)
            width = number(float(lesions.mean_by_case(interval.width).nanmean()))
            rows.append(
                [name, interval.unit, str(int(coverage.isfinite().sum())), _share(float(coverage.nanmean())), width]
            )
        yield "<h3>Lesions</h3><p>These are means within each case that has a predicted lesion, and then across.</p>"
        yield from _table(["Cases", "Coverage", "Mean width"], rows)
        assert lesions.missed_shares is not None
        false, missed = (_share(float(shares.nanmean())) for shares in (lesions.false_shares(), lesions.missed_shares))
        yield f"<p>The share of predicted lesions that were false is {false}, and of true ones missed {missed}.</p>"

    def _cohort(self) -> Iterator[str]:
        if not self.cohort:
            return
        rows = []
        for name, mean in self.cohort.items():
            values = mean.estimate, mean.lower, mean.upper, self.latest.intervals[name].estimate.nanmean()
            rows.append([name, mean.unit, *(number(float(each)) for each in values)])
        rate = _percent(1 - sum(miss_rates(self.settings.alpha)))
        yield f"<h2>The cohort's mean</h2><p>With its {rate} interval. {cohort_caveat(self._calibration)}</p>"
        yield from _table(["Mean", "Lower", "Upper", "Mean of the estimates alone"], rows)

    def _cases(self) -> Iterator[str]:
        if not self.latest.intervals:
            return
        yield (
            f"<h2>Cases</h2><p>A case is marked as unusual if its typicality is {UNUSUAL} or less, as that of about "
            "one ordinary case in twenty is. Look at those first. "
            '<span class="screen">Click a heading to sort.</span></p>'
        )
        for name, interval in self.latest.intervals.items():
            yield f"<h3>{escape(name)}{f' ({escape(interval.unit)})' if interval.unit else ''}</h3>"
            if interval.is_dice:
                yield f"<p>{_ABOUT_DICE}</p>"
            if self._calibration.counts_missed_lesions(name):
                yield "<p>The upper bound is on the number of true lesions that the mask does not touch.</p>"
            yield from case_table(self.latest.names, interval)

    def _lesions(self) -> Iterator[str]:
        lesions = self.latest.lesions
        if lesions is None or self.settings.lesions is None:
            return
        yield (
            f"<h2>Lesions</h2><p>These are the {escape(self.settings.lesions.describe())}. They are numbered by "
            f"falling size. A case that is not listed has none. Note that {MAY_NOT_BE_THERE}.</p>"
        )
        yield from lesion_table(lesions, self.latest.names)

    def _pictures(self) -> Iterator[str]:
        if not self.figures:
            return
        yield "<h2>The widest and the most unusual cases</h2>"
        yield '<p>The <span class="key own">yellow</span> line is the prediction.'
        if self._calibration.outlines and (outline := self.settings.outline) is not None:
            yield (
                f' The <span class="key outer">magenta</span> one misses at most {_percent(outline.tolerance)} of the '
                'true structure, and the <span class="key inner">blue</span> one has no more than that amount wrong. '
                "Each holds as often as an interval does, for the whole structure and not for the slice shown."
            )
        yield '</p><div class="figures">'
        yield from (
            f"<figure>{each.svg}<figcaption>{escape(each.caption)}</figcaption></figure>" for each in self.figures
        )
        yield "</div>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """Each row starts with a metric and its unit."""
    numbers = "".join(f'<th class="number">{each}</th>' for each in headings)
    yield f"<table><thead><tr><th>Measurement</th><th>Unit</th>{numbers}</tr></thead><tbody>"
    for name, unit, *cells in rows:
        numbers = "".join(f'<td class="number">{each}</td>' for each in cells)
        yield f"<tr><td>{escape(name)}</td><td>{escape(unit)}</td>{numbers}</tr>\n"
    yield "</tbody></table>"


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def _share(share: float) -> str:
    return "none" if math.isnan(share) else f"{share:.1%}"
