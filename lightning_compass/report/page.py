"""Writing the HTML report: the promise, the warnings and the cases to look at, and then the numbers.

The page is one file with everything in it. It may show patients, so its policy forbids any use of the network.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path

from lightning_compass import __version__
from lightning_compass._replacing import replacing
from lightning_compass.conformal.cohort import find_cohort_doubts
from lightning_compass.conformal.quality import compare_with_split_cp
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.conformal.results import Interval
from lightning_compass.problems import Interface
from lightning_compass.report.latest import Latest, Promise
from lightning_compass.report.lesions import describe_lesion_promise
from lightning_compass.report.numbers import choose_decimals, exact_percent
from lightning_compass.report.sections.cases import cases_section, lesions_section
from lightning_compass.report.sections.elements import (
    count_column,
    folded,
    heading,
    number_column,
    paragraph,
    percent_column,
    table,
    text_column,
)
from lightning_compass.report.sections.first_look import first_look
from lightning_compass.report.sections.validation import validation_section
from lightning_compass.report.summary import FOLDS_CAVEAT, describe_cohort_caveat, list_problems
from lightning_compass.report.validation.figures import Validation
from lightning_compass.report.validation.methods import write_methods
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

_NO_NETWORK = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_MAX_OPEN_WARNINGS = 10
"""Further warnings are folded away, so that they do not bury the cases."""


@dataclass
class Report:
    """All that one page tells.

    Attributes:
        state: What was learned, with the calibration.
        settings: The present settings.
        interface: For whom the warnings' remedies are worded.
        latest: The latest test and prediction.
        validation: That of the latest test, if there was one.
        thresholds: The clinical thresholds, by metric.
        cohort: Each metric's mean, if the user asked for those.
        warnings: Any that are neither the calibration's nor those of the latest test and prediction.
    """

    state: State
    settings: Settings
    interface: Interface
    latest: Latest
    validation: Validation | None
    thresholds: Mapping[str, float]
    cohort: Mapping[str, Interval]
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._calibration = self.state.usable_calibration(self.settings, self.interface)

    def write(self, path: Path) -> None:
        style = files(__package__).joinpath("page.css").read_text("utf-8")
        script = files(__package__).joinpath("sort.js").read_text("utf-8")
        with replacing(path, keeps_rejected=True) as file:
            file.write(
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
                f'<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">'
                '<meta name="viewport" content="width=device-width, initial-scale=1">'
                f"<title>Measurements with intervals</title><style>{style}</style></head><body>"
                "<h1>Measurements with intervals</h1>"
            )
            file.writelines(self._sections())
            file.write(
                f"<footer>Made with lightning_compass {__version__}. For research: it is not a medical device.</footer>"
                f"<script>{script}</script></body></html>\n"
            )

    def _sections(self) -> Iterator[str]:
        prediction = self.latest.prediction
        settings = self.settings
        yield from self._promise()
        yield from self._warnings()
        if self.latest.shown is not None:
            yield from first_look(self.latest.shown, self._calibration, settings)
        if self.validation is not None:
            yield from validation_section(self.validation, Promise.of(self._calibration, settings), self.interface)
            yield heading(2, "Methods, to adapt for a paper")
            yield paragraph(write_methods(self.validation, self.state))
        yield from self._calibration_table()
        if prediction is not None:
            yield from self._cohort(prediction.results.intervals)
            yield from cases_section(prediction, settings, self.thresholds)
            yield from lesions_section(prediction.results, settings, self.thresholds)

    def _promise(self) -> Iterator[str]:
        calibration = self._calibration
        guarantee = self.settings.guarantee
        is_approximate = Promise.of(calibration, self.settings).is_approximate
        what = "all its intervals hold their true values" if guarantee.joint else "each interval holds the true value"
        like = "those adapted to" if calibration.weighting else f"the {calibration.group_sizes.total()} that calibrated"
        rate = f"{'about' if is_approximate else 'at least'} {exact_percent(promised_coverage(self.settings.alpha))}"
        yield paragraph(f"For a new case like {like}, {what} with a probability of {rate}.", style="promise")

        cases = "cases of one group" if guarantee.is_grouped else "cases"
        more = [f"That is an average over {cases}, and no promise for each one."]
        if calibration.lesions is not None:
            more.append(f"For the lesions, {describe_lesion_promise(self.settings)}.")
        if calibration.folds:
            more.append(f"The folds were pooled, so {FOLDS_CAVEAT}.")
        if calibration.weighting:
            more.append("The calibration is weighted for other cases, which is approximate.")
        if guarantee.confidence:
            more.append(f"This calibration keeps it with a confidence of {exact_percent(guarantee.confidence)}.")
        yield paragraph(*more, "The true value is that of the reference labels.")

    def _warnings(self) -> Iterator[str]:
        calibration = self._calibration
        warnings = [problem.word_for(self.interface) for problem in list_problems(calibration, self.settings)]
        for outcome in filter(None, (self.latest.test, self.latest.prediction)):
            warnings += outcome.warnings
        warnings += self.warnings
        new_intervals = self.latest.new_intervals() if self.cohort else {}
        for name in self.cohort:
            warnings += find_cohort_doubts(calibration.get_labelled_scores(name), new_intervals[name])

        boxes = [f'<p class="warning"><strong>Warning.</strong> {escape(text)}</p>' for text in dict.fromkeys(warnings)]
        yield from boxes[:_MAX_OPEN_WARNINGS]
        if others := boxes[_MAX_OPEN_WARNINGS:]:
            yield from folded(f"There are {len(others):,} more warnings", others)

    def _calibration_table(self) -> Iterator[str]:
        calibration = self._calibration
        alpha = self.settings.alpha
        guarantee = self.settings.guarantee
        source = self.state.source
        yield heading(2, "Calibration")
        yield paragraph(f"It measures {source.describe() if source else 'the masks'}.")
        comparisons = compare_with_split_cp(calibration, alpha, guarantee)
        names = list(comparisons)
        counts = [sum(calibration.count_labelled_cases(name, guarantee.joint).values()) for name in names]
        columns = [
            text_column("Measurement", names),
            text_column("Unit", [calibration.scores[name].unit for name in names]),
            count_column("Cases", counts),
            number_column("Mean true value", [float(calibration.scores[name].truth.nanmean()) for name in names]),
            number_column("Mean width", [comparisons[name].mean_width for name in names]),
            percent_column("Coverage in the worst fifth by size", [comparisons[name].worst_fifth for name in names]),
        ]
        if calibration.folds:
            is_covered = calibration.find_covered_across_folds(alpha, guarantee)
            shares = [float(is_covered[name].double().mean()) for name in comparisons]
            columns.append(percent_column("Coverage across folds", shares))
        yield from table(columns)
        yield paragraph(
            "The cases are divided into fifths by their estimates. The promise is an average over all five.",
            style="note",
        )

    def _cohort(self, intervals: Mapping[str, Interval]) -> Iterator[str]:
        if not self.cohort:
            return
        means = self.cohort.values()
        rate = exact_percent(promised_coverage(self.settings.alpha))
        yield heading(2, "The cohort's mean")
        yield paragraph(f"With its {rate} interval.", describe_cohort_caveat(self._calibration))
        sizes = []
        for mean in means:
            sizes += [float(mean.estimate), float(10 * mean.width)]  # so that a width shows two digits
        decimals = choose_decimals(sizes)
        plain_means = [float(intervals[name].estimate.nanmean()) for name in self.cohort]
        columns = [
            text_column("Measurement", self.cohort),
            text_column("Unit", [mean.unit for mean in means]),
            number_column("Mean", [float(mean.estimate) for mean in means], decimals),
            number_column("Lower", [float(mean.lower) for mean in means], decimals),
            number_column("Upper", [float(mean.upper) for mean in means], decimals),
            number_column("Mean of the estimates alone", plain_means, decimals),
        ]
        yield from table(columns)
