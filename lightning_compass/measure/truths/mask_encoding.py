"""Checking that all masks of a data set are stored in one way, and settling those that are unclear alone.

Each mask is read by itself, and some cannot be understood by themselves. A few pixels of the value 3 are a tiny
structure if the other masks mark theirs with 3, and a remnant of resizing if the others use 255. So reading a mask
leaves an `ObservedEncoding`, and `find_empty_encodings` compares those of all cases once the masks are gone.

The errors about unclear masks are made here too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from lightning_compass.problems import Problem, ProblemError

# Remedies that several errors share.
GIVE_LABEL_MAPS = "Give each truth as a label map of whole numbers, with 0 for the background."
USE_A_PLAIN_FORM = "Let target= return masks in a plain form."
IF_CHANNELS_ARE_READERS = (
    "If each channel is one reader's, use target=lambda batch: (batch[...] > 0).float().mean(1) >= 0.5 for their "
    "vote, or target=lambda batch: batch[...][:, 0] for one reader; the readers' axis goes in the place of axis 1."
)

_MAX_DIVIDED_LABEL = 16 / 255
"""Among masks of 0 and 1, a value below this is taken for a small label that was divided by 255."""


class EncodingKind(Enum):
    """What one mask looked like."""

    ONE_VALUE = auto()
    """One value besides 0."""
    SPECK = auto()
    """A few pixels of one dim value: a tiny structure, or what resizing left of one."""
    NOISE = auto()
    """Scattered dim values, which are read as empty."""
    GREY_EDGES = auto()
    """A bright structure with grey edges."""
    ONE_GREY = auto()
    """A bright structure and a thin line of one grey."""
    LABELS = auto()
    """Class labels."""
    ONE_HOT = auto()
    """A channel for each class."""
    ALPHA = auto()
    """An alpha channel."""
    FULL_OR_ALPHA = auto()
    """A full last channel: the last class everywhere, or an empty mask with alpha."""
    IGNORED = auto()
    """Ignored pixels and nothing else."""


@dataclass(frozen=True)
class ObservedEncoding:
    """What one true mask shows of how the data set's masks are stored.

    Attributes:
        kind: What the mask looked like.
        value: The value that is telling for that kind, as it is stored.
        full_scale: The brightest value of the scale that the mask is on: 1, 255 or 65535.
    """

    kind: EncodingKind
    value: float = 0
    full_scale: float = 1

    def __str__(self) -> str:
        if 0 < self.value < 1:
            return f"{255 * self.value:.4g}/255"
        return f"{self.value:g}"


class UnclearMask(ProblemError):
    """Raised for a true mask whose meaning is ambiguous.

    Attributes:
        observed: The encoding at fault, if there is one. By it the case can be found after the masks are gone.
    """

    def __init__(self, problem: Problem | str, observed: ObservedEncoding | None = None) -> None:
        super().__init__(problem)
        self.observed = observed


def make_unclear_mask_error(
    finding: str, callback: str, arrays: str = GIVE_LABEL_MAPS, observed: ObservedEncoding | None = None
) -> ValueError:
    """Make an `UnclearMask` with a remedy for the callback and one for arrays.

    The command has none, since it reads its files as labels and never gets this far.
    """
    return UnclearMask(Problem(finding, callback=callback, arrays=arrays), observed)


def find_empty_encodings(observed_encodings: Iterable[ObservedEncoding]) -> set[ObservedEncoding]:
    """Compare what a data set's masks showed, and return the encodings whose masks turn out to be empty.

    Raises:
        UnclearMask: If the masks contradict each other.
    """
    by_kind: dict[EncodingKind, list[ObservedEncoding]] = {kind: [] for kind in EncodingKind}
    for observed in _sort_distinct(observed_encodings):
        by_kind[observed.kind].append(observed)

    if by_kind[EncodingKind.ALPHA] and by_kind[EncodingKind.ONE_HOT]:
        raise make_unclear_mask_error(
            "Some masks have an alpha channel, and others a channel for each class.", USE_A_PLAIN_FORM
        )
    are_labels_divided = {observed.value < 1 for observed in by_kind[EncodingKind.LABELS]}
    if len(are_labels_divided) > 1:
        raise make_unclear_mask_error(
            "Some masks hold labels divided by 255 and others whole numbers, so a 1 could be the label 1 or the value "
            "255.",
            callback="Load them without scaling, or use target=lambda batch: (255 * batch[...]).round().",
        )

    empty = _find_faint_specks(by_kind)
    if by_kind[EncodingKind.ALPHA]:  # other masks have an alpha channel, so a full last channel is one too
        empty.update(by_kind[EncodingKind.FULL_OR_ALPHA])
    return empty


def check_structure_survives(observed_encodings: Iterable[ObservedEncoding]) -> None:
    """Raise if a whole data set has ignored pixels and no structure, as when ``ignore_index`` is the structure."""
    ignored = []
    for observed in set(observed_encodings):
        if observed.kind is EncodingKind.IGNORED:
            ignored.append(observed)
        elif observed.kind not in (EncodingKind.SPECK, EncodingKind.NOISE):
            return
    if ignored:
        raise make_erased_structure_error(ignored[0].value)


def make_erased_structure_error(ignore_index: float) -> ValueError:
    return ValueError(
        f"ignore_index={ignore_index:g} is the value of the structure itself, and would erase it. Drop ignore_index, "
        "give the value that marks unlabelled pixels, or leave that class out of classes=."
    )


def make_third_value_error(observed: ObservedEncoding) -> ValueError:
    """Make the error for a mask that has a label of its own between 0 and the full scale."""
    return make_unclear_mask_error(
        f"The mask holds the label {observed} besides 0 and {observed.full_scale:g}, so it is unclear which is the "
        "structure. If one marks unlabelled pixels, set ignore_index.",
        callback=f"For numbered instances use target=lambda batch: batch[...] > 0. {USE_A_PLAIN_FORM}",
        arrays="For numbered instances give mask > 0.",
        observed=observed,
    )


def make_several_labels_error(observed: ObservedEncoding) -> ValueError:
    """Make the error for masks with several labels, where the network predicts one structure."""
    return make_unclear_mask_error(
        f"The masks hold several labels, up to {observed}, which is neither 0/1 nor 0/255, but the network "
        "predicts one structure. If a value marks unlabelled pixels, set ignore_index.",
        callback="Use target=lambda batch: batch[...] > 0 for all of them (numbered instances, say), or == for one.",
        arrays="Give mask > 0 for all of them (numbered instances, say), or mask == label for one.",
        observed=observed,
    )


def make_stray_label_error(
    present: Sequence[float], stray: Sequence[float], classes: float, ignore_index: int | None
) -> ValueError:
    """Make the error for a mask that holds values which are no class, with a ``target=`` that would renumber them.

    Args:
        present: The mask's values, without the ignored one.
        stray: Those of them that are no class.
        classes: The number of the network's classes.
        ignore_index: The value of unlabelled pixels.
    """
    finding = f"The mask holds the value {stray[0]:g}, but the classes are 0 to {classes - 1:g}."
    unlabelled = "If it marks unlabelled pixels, set ignore_index"
    could_be_labels = all(value >= 0 and value == round(value) for value in stray)
    if len(present) > classes or not could_be_labels:
        return make_unclear_mask_error(
            f"{finding} {unlabelled}; resize label maps by nearest neighbour.", USE_A_PLAIN_FORM
        )

    labels = list(map(int, present))
    caveat = ""
    if len(present) != classes:  # this mask lacks some labels, so guess that they are the lowest
        caveat = f" (this mask has only {labels})"
        labels = [*range(int(classes) - len(stray)), *map(int, stray)]
    code = f"torch.bucketize(batch[...].long(), torch.tensor({labels}))"
    if ignore_index is not None:
        code += f".masked_fill(batch[...] == {ignore_index}, {ignore_index})"
    return make_unclear_mask_error(
        f"{finding} {unlabelled}.",
        callback=f"Otherwise map each label to its channel, with all your labels in the list{caveat}: "
        f"target=lambda batch: {code}.",
        arrays="Otherwise number the truths' labels as the channels are numbered.",
    )


def _find_faint_specks(by_kind: dict[EncodingKind, list[ObservedEncoding]]) -> set[ObservedEncoding]:
    """Find the specks and the noise that are too dim to be the structure, and raise if they could be other labels."""
    has_grey_edges = bool(by_kind[EncodingKind.GREY_EDGES])
    if by_kind[EncodingKind.ONE_GREY] and not has_grey_edges:
        raise make_third_value_error(by_kind[EncodingKind.ONE_GREY][0])

    structure = _find_structure_value(by_kind)
    specks = by_kind[EncodingKind.SPECK]
    if structure is not None:
        specks = [speck for speck in specks if speck.value != structure.value]
    unexplained = specks + by_kind[EncodingKind.NOISE]

    if structure is None or structure.value != structure.full_scale:
        # The masks are not bright pictures, so there may be just one value besides 0 in the whole data set.
        value_count = len(unexplained) if structure is None else len(unexplained) + 1
        if by_kind[EncodingKind.NOISE] or value_count > 1:
            raise make_several_labels_error(unexplained[-1])
        return set()

    full_scale = structure.full_scale
    # Among 0/1 masks with no grey edge, a dim value is a label that was divided by 255, and the 1 was 255.
    may_be_divided = full_scale == 1 and not has_grey_edges
    for observed in reversed(unexplained):
        if observed.value > full_scale or (may_be_divided and observed.value < _MAX_DIVIDED_LABEL):
            raise make_several_labels_error(observed)
    return {observed for observed in unexplained if observed.value <= full_scale / 2}


def _find_structure_value(by_kind: dict[EncodingKind, list[ObservedEncoding]]) -> ObservedEncoding | None:
    """Find the one value with which the clear masks mark the structure, and raise if they use several."""
    candidates = []
    for observed in by_kind[EncodingKind.GREY_EDGES]:
        candidates.append(ObservedEncoding(EncodingKind.ONE_VALUE, observed.full_scale, observed.full_scale))
    candidates = _sort_distinct(candidates + by_kind[EncodingKind.ONE_VALUE])
    if not candidates:
        return None
    if len(candidates) > 1:
        raise make_unclear_mask_error(
            f"The masks contradict each other: one marks the structure with {candidates[0]} and another with "
            f"{candidates[-1]}, so the label is unclear. If one value marks unlabelled pixels, set ignore_index.",
            callback="If both are the structure, use target=lambda batch: batch[...] > 0.",
            arrays="If both are the structure, give mask > 0.",
            observed=candidates[-1],
        )
    return candidates[0]


def _sort_distinct(observed_encodings: Iterable[ObservedEncoding]) -> list[ObservedEncoding]:
    return sorted(set(observed_encodings), key=lambda observed: observed.value)
