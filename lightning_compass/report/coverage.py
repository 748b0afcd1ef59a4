"""A few lines to print about a test."""

from collections.abc import Iterator

from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.guarantee import EVERYONE, rows_by_group
from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.measure.rows import where
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.report.cases import number
from lightning_compass.report.lesions import about_tested_lesions
from lightning_compass.report.summary import about_dice, evaluation_logs
from lightning_compass.settings import Settings


def coverage_summary(results: Results, settings: Settings) -> str:
    """The values that ``test`` returns, as sentences, with the numbers of cases behind them."""
    logged = {key + suffix: value for key, suffix, value in evaluation_logs(results, settings)}
    promise = 1 - sum(miss_rates(settings.alpha))
    lines = [f"COMPASS test: n = {len(results.names)}, alpha = {settings.alpha}, promised coverage {promise:.1%}"]
    for name in results.intervals:
        lines += _about_a_metric(name, results, logged)
    if results.lesions is not None:
        lines += about_tested_lesions(results.lesions, settings, logged)
    if settings.guarantee.joint:
        lines.append(f"  all metrics at once: coverage {logged['compass/joint_coverage']:.1%}")
    for name, outline in results.outlines.items():
        if len(is_covered := outline.is_covered[~outline.is_missing]):
            inner, outer = is_covered.double().mean(0).tolist()
            whose = "" if name == OUTLINE else f" of {name}"
            lines.append(
                f"  outlines{whose}: the inner mask held in {inner:.1%} of cases, and the outer in {outer:.1%}"
            )
    return "\n".join(lines)


def _about_a_metric(name: str, results: Results, logged: dict[str, float]) -> Iterator[str]:
    interval, has_truth = results.intervals[name], ~results.missing[name]
    title = f"{name} ({interval.unit})" if interval.unit else name
    if not has_truth.any():
        yield f"  {title}: no case has a truth"
        return
    is_covered = interval.covers(results.truths[name])

    def value(key: str) -> str:
        return number(logged[f"compass/{name}/{key}"])

    def coverage(rows: Tensor) -> str:
        return f"coverage {is_covered[rows].double().mean():.1%} ({int(is_covered[rows].sum())} of {len(rows)})"

    yield f"  {title}: {coverage(where(has_truth))}"
    if interval.is_dice and isinstance(interval.alpha, tuple):
        yield f"    it has a lower bound alone, and so is promised {1 - (interval.alpha[0] or 0):.1%}"
    yield f"    mean width {value('width')}, interval score {value('interval_score')}"
    yield (
        f"    split conformal prediction's: mean width {value('split_cp_width')}, interval score "
        f"{value('split_cp_interval_score')}"
    )
    what = "Dice score" if interval.is_dice else "size"
    if (worst_fifth := logged.get(f"compass/{name}/worst_fifth_coverage")) is not None:
        yield f"    worst fifth by estimated {what}: {worst_fifth:.0%} covered"
    if name in results.dice:
        yield from about_dice(results.dice[name])
    for group, rows in sorted(rows_by_group(results.groups).items()):
        if group != EVERYONE and has_truth[rows].any():
            yield f"    {group}: {coverage(rows[has_truth[rows]])}, mean width {value(f'width/{group}')}"
