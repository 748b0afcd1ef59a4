"""Warnings about labelled data that looks wrong, found by comparing the truths with the estimates as a person would.

Conformal intervals adjust to any errors, so swapped labels or a wrong unit give wide intervals and no failure. Each
``warn_of_`` function here looks for the signs of one such mistake, and yields a `Problem` if it finds them. The rules
are heuristics, and are meant to stay silent for a network that is merely poor.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.case_scores import find_unreachable_truths
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.conformal.lesion_cases import gather_lesions
from lightning_compass.measure.identity import BLANK, find_repeats, hash_texts
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import find_rows, take_rows
from lightning_compass.measure.truths.overlap import PREDICTED, TRUE, compute_dice_from_overlap
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_MIN_CASES_FOR_SCALE = 5
"""The fewest truths other than 0 whose scale is judged."""
_MAX_SCALE_RATIO = 4.0
"""If the totals of the truths and the estimates are further apart than this, they are on different scales."""
_MIN_CASES_FOR_CORRELATION = 20
"""The fewest cases with a structure whose correlation is judged."""
_LARGE_ERROR_SHARE = 0.3
"""A low correlation counts only if the mean error is over this share of the mean truth."""
_INVERTED_CORRELATION = -0.6
"""Under this, the truths clearly fall as the estimates rise."""
_MIN_UNRELATED_CORRELATION = 0.15
"""A correlation under this is always taken for none."""
_MAX_UNRELATED_CORRELATION = 0.3
"""One over this never is. In between, the limit is two standard errors."""

_MIN_CASES_FOR_OVERLAP = 5
"""The fewest cases with both a predicted and a true structure whose overlap is judged."""
_HARDLY_ANY_DICE = 0.1
"""Two masks with a lower Dice score hardly overlap."""
_NEARLY_ALL = 0.9
"""The share of the cases that must hardly overlap."""
_MIN_LESIONS = 20
"""The fewest predicted lesions whose match with the true ones is judged."""

_NOTABLE_SHARE = 0.1
"""The share of the cases that must be partly labelled, or have a suspicious truth of 0."""
_MAX_UNLABELLED_SHARE = 0.1
"""A case is partly labelled if ignored pixels cover more of its predicted structure than this."""
_MIN_ZEROS = 3
"""The fewest suspicious truths of 0 that get a warning."""


class _Symptom(Enum):
    """A way in which a metric's truths do not fit its estimates."""

    EMPTY = auto()
    FULL = auto()
    OTHER_SCALE = auto()
    INVERTED = auto()
    UNRELATED = auto()
    NO_OVERLAP = auto()


_CHECK_THE_FILES = "Check that predictions and labels belong together, with the same label numbers and units."
# The braces in each finding are filled with the names of the metrics.
_WARNINGS = {
    _Symptom.EMPTY: Problem(
        "All true masks of {} are empty.",
        callback="Check that target= or the batch gives the masks, that classes= names their label, and that "
        "ignore_index or a scaling by 255 has not erased it.",
        arrays="Check that classes= names their label, and that ignore_index or a scaling by 255 has not erased it.",
        command=_CHECK_THE_FILES,
    ),
    _Symptom.FULL: Problem(
        "All true masks of {} fill the whole image. Check that the image was not taken for the mask.",
        callback="Check too that classes= leaves out the background: with activation='sigmoid' every channel of a "
        "one-hot mask counts.",
        arrays="Check too that classes= leaves out the background.",
    ),
    _Symptom.OTHER_SCALE: Problem(
        "The truths and the estimates of {} are on different scales, over four times apart.",
        callback="Check the unit of measured values, the masks' labels and size, the preprocessing, and that "
        "probabilities are not read as logits, or the other way round.",
        arrays="Check the unit of measured values, the masks' labels and spacing, and that probabilities are not "
        "given as logits.",
        command=_CHECK_THE_FILES,
    ),
    _Symptom.INVERTED: Problem(
        "The truths of {} fall as its estimates rise. The masks may be inverted, with a white background, or the "
        "classes swapped.",
        callback="Let target= correct them.",
        arrays="Correct them.",
        command=_CHECK_THE_FILES,
    ),
    _Symptom.UNRELATED: Problem(
        "The truths and the estimates of {} are unrelated.",
        callback="Check that images and masks are paired correctly, that classes= fits both, and that the trained "
        "weights are loaded.",
        arrays="Check that predictions and truths are paired correctly, and that classes= fits both.",
        command=_CHECK_THE_FILES,
    ),
    _Symptom.NO_OVERLAP: Problem(
        "The truths and the predicted masks of {} hardly overlap: nearly all cases that have both have a Dice score "
        f"under {_HARDLY_ANY_DICE}. That means a wrong output, swapped labels, or masks that are turned or paired "
        "wrongly.",
        callback="Check classes= and target=, and that the summary names the output that you mean.",
        arrays="Check that each truth has its prediction's labels and axes.",
        command="Check that predictions and labels number the structures alike.",
    ),
}


def warn_of_mismatched_truths(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """Yield one warning for each `_Symptom` that the truths show, however many metrics show it."""
    names_by_symptom: dict[_Symptom, list[str]] = {}
    for name, symptom in _find_symptoms(cases, settings):
        names_by_symptom.setdefault(symptom, []).append(repr(name))
    for symptom, names in names_by_symptom.items():
        problem = _WARNINGS[symptom]
        yield replace(problem, finding=problem.finding.format(list_names(names)))


def _find_symptoms(cases: Cases, settings: Settings) -> Iterator[tuple[str, _Symptom]]:
    """Yield each symptom with the name of the metric that shows it."""
    amounts = [truth for name, truth in cases.truths.items() if not cases.linear_inputs[name].is_dice]
    is_nothing_marked = not any(truth.nan_to_num(0).any() for truth in amounts)
    for name, metric in settings.metrics.items():
        is_known = ~cases.missing[name] & ~cases.linear_inputs[name].estimate.isnan()
        if not is_known.any():
            continue
        inputs = take_rows(cases.linear_inputs[name], is_known)
        symptom = _judge_values(metric, inputs, cases.truths[name][is_known], is_nothing_marked)
        if symptom is not None:
            yield name, symptom
        explains_overlap = symptom in (_Symptom.FULL, _Symptom.INVERTED)
        if not explains_overlap and _do_masks_hardly_overlap(cases.rows.measurements[name].truth):
            yield name, _Symptom.NO_OVERLAP

    for name, truth in cases.rows.derived_truths.items():
        estimate = cases.linear_inputs[name].estimate
        is_known = truth.isfinite() & estimate.isfinite()
        symptom = _judge_relation(truth[is_known], estimate[is_known])
        if symptom is not None:
            yield name, symptom


def _judge_values(metric: MaskMetric, inputs: LinearInputs, truth: Tensor, is_nothing_marked: bool) -> _Symptom | None:
    """Judge one metric's known truths. ``is_nothing_marked`` says that those of all other metrics are 0 too."""
    if inputs.is_dice:  # only its overlap can be judged
        return None
    if not truth.any():
        # Among many classes, a rare one may be absent from masks and predictions alike.
        is_mostly_predicted = (inputs.estimate > 0).double().mean() > 0.5
        return _Symptom.EMPTY if is_nothing_marked or is_mostly_predicted else None
    if isinstance(metric, Size) and len(truth) > 1 and torch.equal(truth, inputs.highest):
        return _Symptom.FULL
    if metric.is_whole or metric.reads_image:  # a few specks multiply a count, and a density may lie about 0
        return None
    return _judge_relation(truth, inputs.estimate)


def _judge_relation(truth: Tensor, estimate: Tensor) -> _Symptom | None:
    """Judge whether the truths rise with the estimates, and are on their scale.

    >>> sizes = torch.arange(1.0, 21.0)
    >>> _judge_relation(sizes, sizes + 1) is None
    True
    >>> _judge_relation(1000 * sizes, sizes).name, _judge_relation(21 - sizes, sizes).name
    ('OTHER_SCALE', 'INVERTED')
    """
    present_count = int(((truth != 0) | (estimate != 0)).sum())
    correlation = None  # unless it can be judged, and the errors are large enough for it to matter
    if present_count >= _MIN_CASES_FOR_CORRELATION and truth.std() > 0 and estimate.std() > 0:
        mean_error = (truth - estimate).abs().mean()
        if mean_error > _LARGE_ERROR_SHARE * truth.abs().mean():
            correlation = _correlate(truth, estimate)
    if correlation is not None and correlation < _INVERTED_CORRELATION:
        return _Symptom.INVERTED

    totals = (truth.abs().sum(), estimate.abs().sum())
    if int((truth != 0).sum()) >= _MIN_CASES_FOR_SCALE and max(totals) > _MAX_SCALE_RATIO * min(totals):
        return _Symptom.OTHER_SCALE

    if correlation is not None:
        two_standard_errors = 2 / present_count**0.5
        if correlation < max(_MIN_UNRELATED_CORRELATION, min(_MAX_UNRELATED_CORRELATION, two_standard_errors)):
            return _Symptom.UNRELATED
    return None


def _correlate(truth: Tensor, estimate: Tensor) -> float:
    """Return the higher of two correlations: that of the values' ranks, and that of the values themselves."""
    _, truth_ranks = truth.unique(return_inverse=True)
    _, estimate_ranks = estimate.unique(return_inverse=True)
    of_ranks = torch.stack([truth_ranks, estimate_ranks]).double().corrcoef()[0, 1]
    of_values = torch.stack([truth, estimate]).corrcoef()[0, 1]
    return max(float(of_ranks), float(of_values))


def _do_masks_hardly_overlap(truth: Truth | None) -> bool:
    """Whether nearly all predicted structures lie beside their true ones. Even a poor network hits some."""
    if truth is None:
        return False
    has_both = (truth.overlap[:, PREDICTED] > 0) & (truth.overlap[:, TRUE] > 0)
    is_apart = compute_dice_from_overlap(truth.overlap[has_both]) < _HARDLY_ANY_DICE
    return len(is_apart) >= _MIN_CASES_FOR_OVERLAP and bool(is_apart.double().mean() >= _NEARLY_ALL)


def warn_of_impossible_truths(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """Warn of truths outside their metric's range. They score infinity, since no interval can hold them."""
    for name, inputs in cases.linear_inputs.items():
        is_below, is_above = find_unreachable_truths(inputs, cases.truths[name])
        count = int(((is_below | is_above) & ~cases.missing[name]).sum())
        if not count:
            continue
        if name in settings.derived:
            yield Problem(
                f"{count} true values of {name!r} are undefined or outside its limits {settings.derived[name].limits}, "
                "so no interval covers them. Widen limits=, guard the function's denominator, or check those cases' "
                "masks."
            )
        elif name in settings.dice_metrics:
            yield Problem(
                f"{count} true values of {name!r} lie outside 0 to 1, so they are no Dice scores. Give the true masks."
            )
        else:
            yield Problem(
                f"{count} true values of {name!r} lie outside what a mask can give, so no interval covers them. Check "
                f"that the measurements are in {settings.units[name]}."
            )


def warn_of_dice_without_overlap(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """Warn of true masks that give no Dice score.

    A true mask on another grid has a size of its own, but needs a header to be laid over its prediction.
    """
    for name in settings.dice_metrics:
        truth = cases.rows.measurements[name].truth
        if truth is None:
            continue
        count = int((cases.missing[name] & ~truth.value.isnan()).sum())
        if count:
            yield Problem(
                f"{count} true masks cannot be laid over their predictions, so the Dice score {name!r} leaves them "
                "out. Put them on one grid, or repair their headers."
            )


def warn_of_unmatched_lesions(cases: Cases) -> Iterator[Problem]:
    """Warn if most predicted lesions are false and most true ones are missed.

    A total size is the same however the masks are turned, so only the lesions may show that mistake.
    """
    lesions = cases.rows.lesions
    if lesions is None or lesions.true is None:
        return
    predicted_lesions, _ = gather_lesions(cases.rows)
    predicted = int(predicted_lesions.has_truth.sum())
    false = int(predicted_lesions.is_false.sum())
    true = int(lesions.true.count.nansum())
    missed = int(lesions.true.missed.value.nansum())
    # Many specks alone make most lesions false, and a cautious network alone misses most.
    if predicted >= _MIN_LESIONS and 2 * false > predicted and 2 * missed >= true:
        yield Problem(
            f"The predicted and the true lesions hardly match: {false} of {predicted} predicted ones are false, and "
            f"{missed} of {true} true ones are missed. Unless the network is that poor, the masks have other labels, "
            "or are turned or paired wrongly.",
            callback="Check the lesions' class, and that the labels are oriented as the step's masks are.",
            arrays="Check the lesions' class, and that each truth has its prediction's axes.",
            command="Check that predictions and labels number the structure alike, and their headers.",
        )


def warn_of_partial_labels(cases: Cases) -> Iterator[Problem]:
    """Warn if ignored pixels cover much of the predicted structure in many cases."""
    shares_by_metric = {}
    for name, measurement in cases.rows.measurements.items():
        if measurement.truth is None:
            continue
        shares = measurement.truth.unlabelled[~cases.missing[name]]
        if int((shares > _MAX_UNLABELLED_SHARE).sum()) > _NOTABLE_SHARE * len(shares):
            shares_by_metric[name] = shares
    if not shares_by_metric:
        return

    names = list_names([repr(name) for name in shares_by_metric])
    shares = next(iter(shares_by_metric.values()))  # the figures are the first metric's
    large_shares = shares[shares > _MAX_UNLABELLED_SHARE]
    yield Problem(
        f"Ignored pixels cover much of the predicted structure of {names}: about {large_shares.mean():.0%} of it in "
        f"{len(large_shares)} of {len(shares)} cases. The truth leaves out what ignore_index marks and the estimate "
        "does not, so the intervals are about the labelled part and may miss the whole.",
        callback="Use fully labelled masks, and give None from target= for the others.",
        arrays="Use fully labelled masks, and give None for the others.",
        command="Use fully labelled masks only.",
    )


def warn_of_unlabelled_zeros(cases: Cases, settings: Settings) -> Iterator[tuple[Problem, Problem]]:
    """Warn of many truths of 0 beside large estimates, which may be cases that were never labelled.

    The warning comes in the two forms of `_word_twice`.
    """
    names = []
    is_suspicious = torch.zeros(len(cases.rows), dtype=torch.bool)
    for name, metric in settings.metrics.items():
        # A speck in a healthy case makes a large count, and an intensity of 0 is no absence.
        if metric.is_whole or metric.reads_image or cases.linear_inputs[name].is_dice:
            continue
        truth = cases.truths[name]
        is_zero = truth == 0
        is_large = cases.linear_inputs[name].estimate >= truth[truth > 0].median() / 2
        labelled_count = int((~cases.missing[name]).sum())
        # A network is wrong about some healthy cases too, but seldom about a quarter of them.
        min_count = max(_MIN_ZEROS, _NOTABLE_SHARE * labelled_count, int(is_zero.sum()) / 4)
        if (is_zero & is_large).sum() >= min_count:
            names.append(repr(name))
            is_suspicious |= is_zero & is_large
    if not names:
        return

    def describe(case_list: str) -> Problem:
        return Problem(
            f"{int(is_suspicious.sum())} of {len(is_suspicious)} cases have a truth of 0 for {list_names(names)} "
            f"beside a large estimate: {case_list}. If they are healthy, the intervals are valid.",
            callback="If they were never labelled, give None or NaN from target=, or fill their masks with "
            "ignore_index.",
            arrays="If they were never labelled, give None or NaN as their truths.",
            command="If they were never labelled, take them out of the labels.",
        )

    yield _word_twice(describe, cases, is_suspicious)


def warn_of_identical_cases(cases: Cases) -> Iterator[tuple[Problem, Problem]]:
    """Warn of cases that have no image, and the same predicted mask and truths as an earlier case.

    Without an image, copies cannot be told from cases that happen to agree, so they all count. The warning comes in the
    two forms of `_word_twice`.
    """
    masks = cases.rows.identity.mask
    if (masks == BLANK).all():
        return
    columns = [torch.stack(list(cases.truths.values()), dim=1)]
    for measurement in cases.rows.measurements.values():
        if measurement.truth is not None:
            columns.append(measurement.truth.overlap)
    # The floats' bits are read as integers, since the 63-bit codes beside them would not survive as floats.
    value_bits = torch.cat(columns, dim=1).nan_to_num(-1.0).view(torch.int64)
    codes = torch.stack([masks, hash_texts(cases.groups)], dim=1)
    is_copy = find_repeats(torch.cat([codes, value_bits], dim=1))
    is_copy &= (masks != BLANK) & ~cases.is_duplicate()

    def describe(case_list: str) -> Problem:
        return Problem(
            f"{int(is_copy.sum())} of {len(is_copy)} calibration cases have an identical prediction and truth to an "
            f"earlier case: {case_list}. They all count. If they are duplicates, the calibration is smaller than it "
            "seems, and the intervals may cover less than they promise. Remove the copies."
        )

    if is_copy.any():
        yield _word_twice(describe, cases, is_copy)


def warn_of_dependent_rows(cases: Cases, dropped_count: int, repeat_count: int) -> Iterator[Problem]:
    """Warn of calibration rows that repeat others, and of different rows that come from one file.

    Args:
        cases: The calibration cases.
        dropped_count: How many duplicates were dropped before the cases were assembled.
        repeat_count: How many more are among the cases, and do not count.
    """
    if dropped_count or repeat_count:
        yield Problem(
            f"{dropped_count + repeat_count} rows of the calibration data repeat others: the same item, file or image. "
            "Each case is counted once.",
            callback="Remove the duplicates from the loaders.",
            arrays="Remove the duplicates.",
            command="Remove the duplicates from the folder.",
        )
    files = cases.rows.identity.file
    groups = hash_texts(cases.rows.group_values or [EVERYONE] * len(files))
    shares_a_file = find_repeats(torch.stack([files, groups], dim=1)) & (files != BLANK)
    sharing_count = int(shares_a_file.sum()) - repeat_count
    if cases.rows.case_ids is None and sharing_count > 0:
        yield Problem(
            f"{sharing_count} calibration rows share their file with another, as slices or crops of one scan do. Those "
            "are not independent cases, so the intervals may cover less than they promise.",
            callback="Pass case='<batch key>'.",
            arrays="Pass case='<column>'.",
        )


def warn_of_copied_labels(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """Warn if every estimate equals its truth, as when the folder of labels is also given as the predictions."""
    is_something_marked = False
    for name, metric in settings.metrics.items():
        if metric.is_whole:  # a good network may get every count right
            continue
        has_truth = ~cases.missing[name]
        truth = cases.truths[name][has_truth]
        if not torch.equal(cases.linear_inputs[name].estimate[has_truth], truth):
            return
        is_something_marked |= bool(truth.any())
    if is_something_marked:
        yield Problem(
            "Every estimate equals its truth, so the intervals have no width. Check that the predictions are the "
            "network's, and not a copy of the labels."
        )


def _word_twice(describe: Callable[[str], Problem], cases: Cases, is_meant: Tensor) -> tuple[Problem, Problem]:
    """Word a warning about some cases with their positions, to be stored, and with their names, to be shown.

    Args:
        describe: Builds the warning around a list of the cases.
        cases: All cases.
        is_meant: Marks those that it is about.
    """
    rows = find_rows(is_meant).tolist()
    with_positions = describe(f"the items {cases.rows.position.describe_rows(rows)}")
    names = cases.rows.case_ids or cases.rows.names
    if names is None:
        return with_positions, with_positions
    return with_positions, describe(list_names([repr(names[row]) for row in rows], 10))
