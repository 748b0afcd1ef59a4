"""From labelled cases to a calibration, whatever their source."""

from collections.abc import Collection

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, Preview
from lightning_compass.conformal.results import Scores
from lightning_compass.guards.plausibility import doubts, partly_labelled, unlabelled_zeros
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import Cases
from lightning_compass.measurement.measurer import Choice
from lightning_compass.measurement.places import repeats
from lightning_compass.measurement.rows import OutlineScores, Rows
from lightning_compass.perturbation.probing import PLAIN_PROBE
from lightning_compass.perturbation.responses import LINEAR
from lightning_compass.perturbation.sweep import GRID
from lightning_compass.settings import Settings


def scored(cases: Cases, settings: Settings, choice: Choice, precision: str = "32-true") -> Calibration:
    """With the notes that the cases alone give."""
    rows, scores, previews, notes = cases.rows, {}, {}, []
    for name, spread in cases.spreads.items():
        truth = cases.truths[name]
        curve = rows.measurements[name].curve_scores if name in rows.measurements else None
        if curve is None:
            (lower, upper), shown = LINEAR.scores(spread, truth), torch.arange(len(truth))
            betas, *preview = LINEAR.preview(spread)
        else:
            lower, upper, shown = curve.scores.lower, curve.scores.upper, curve.is_previewed.nonzero()[:, 0]
            betas = GRID * (choice[name].probe if name in choice else PLAIN_PROBE)
            preview = [each[shown] for each in (curve.preview.lower, curve.preview.upper, curve.turns_at)]
        lower, upper = (each.masked_fill(spread.estimate.isnan(), 0) for each in (lower, upper))  # the whole range
        is_below, is_above = (truth < spread.lowest) | ~truth.isfinite(), (truth > spread.highest) | ~truth.isfinite()
        lower, upper = lower.masked_fill(is_below, torch.inf), upper.masked_fill(is_above, torch.inf)
        is_missing = cases.missing[name]
        lower, upper = lower.masked_fill(is_missing, torch.nan), upper.masked_fill(is_missing, torch.nan)
        scores[name] = Scores(spread.estimate, truth, lower, upper, settings.units[name])
        previews[name] = Preview(
            shown,
            betas,
            preview[0],
            preview[1],
            spread.lowest[shown],
            spread.highest[shown],
            preview[2],
            spread.is_whole,
        )
        if count := int(((is_below | is_above) & ~is_missing).sum()):
            notes.append(_impossible(name, count, settings))
    is_named = rows.case_ids is not None
    codes = torch.stack([rows.identity.content, rows.identity.file], dim=1)
    calibration = Calibration(
        made_with=settings.for_calibration() | settings.for_outline(),
        conditions=settings.conditions(precision),
        weights_fingerprint="",
        scores=scores,
        previews=previews,
        groups=cases.groups,
        fingerprints=cases.as_new_cases().fingerprints,
        features=rows.features,
        shift_key=settings.shift.key,
        classes=rows.classes,
        notes=[*notes, *doubts(cases, settings), *partly_labelled(cases)],
        folds=rows.place.fold.tolist() if len(rows.place.fold.unique()) > 1 else [],
        outlines={name: _outline_scores(each) for name, each in rows.outlines.items()},
        repeats=[] if is_named else (repeats(codes) & (codes != BLANK).any(1)).nonzero()[:, 0].tolist(),
    )
    calibration.named_notes = dict(unlabelled_zeros(cases, settings))
    calibration.notes += calibration.named_notes
    return calibration


def described_spacing(sources: Collection[str], steps: Tensor) -> str:
    least, most = (" x ".join(f"{each:.4g}" for each in end.tolist()) for end in steps.aminmax(dim=0))
    return f"from {' and '.join(sorted(sources))}: {least if least == most else f'{least} to {most}'} mm"


def check_some_truth(rows: Rows) -> None:
    truths = [each.truth.value for each in rows.measurements.values() if each.truth is not None]
    if all(each.isnan().all() for each in (*truths, *rows.derived_truths.values())):
        raise ValueError(
            "No calibration case has a truth: each is None, NaN, wholly ignore_index or, for an intensity, empty. "
            "Check that target= returns the masks or the measured numbers."
        )


def _outline_scores(outline: OutlineScores) -> Scores:
    unit = "mm" if outline.is_physical.all() else "mm or px" if outline.is_physical.any() else "px"
    return Scores(outline.pixels, outline.truth.value, outline.scores.lower, outline.scores.upper, unit)


def _impossible(name: str, count: int, settings: Settings) -> str:
    if name in settings.derived:
        return (
            f"{count} true values of {name!r} are undefined or outside its limits {settings.derived[name].limits}, so "
            "no interval covers them. Widen limits=, guard the function's denominator, or check those cases' masks."
        )
    return (
        f"{count} true values of {name!r} lie outside what a mask can give, so no interval covers them. Check that the "
        f"measurements are in {settings.units[name]}."
    )
