"""How a data set stores its masks. Each case is read alone and leaves a `ObservedEncoding`; the clues must agree."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from lightning_compass.problems import Problem, ProblemError

GIVE_LABEL_MAPS = "Give each truth as a label map of whole numbers, with 0 for the background."
REMEDY = "Let target= return masks in a plain form."
READERS = (
    "If each channel is one reader's, use target=lambda batch: (batch[...] > 0).float().mean(1) >= 0.5 for their "
    "vote, or target=lambda batch: batch[...][:, 0] for one reader; the readers' axis goes in the place of axis 1."
)


class Form(Enum):
    ONE_VALUE = "one value besides 0"
    SPECK = "a few pixels of one dim value: a tiny structure, or what resizing left of one"
    NOISE = "scattered dim values, read as empty"
    GREY_EDGES = "a bright structure with grey edges"
    ONE_GREY = "a bright structure and a thin line of one grey"
    LABELS = "class labels"
    ONE_HOT = "a channel for each class"
    ALPHA = "an alpha channel"
    FULL_OR_ALPHA = "a full last channel: the last class everywhere, or an empty mask with alpha"
    IGNORED = "ignored pixels and nothing else"


@dataclass(frozen=True)
class ObservedEncoding:
    """``value`` is the telling one as it is stored, and ``full`` the scale that it is on: 1, 255 or 65535."""

    form: Form
    value: float = 0
    full: float = 1

    def __str__(self) -> str:
        return f"{255 * self.value:.4g}/255" if 0 < self.value < 1 else f"{self.value:g}"


class UnclearMask(ProblemError):
    """``observed`` is the one at fault, if there is one. It leads to the case after the masks are gone."""

    def __init__(self, problem: Problem | str, observed: ObservedEncoding | None = None) -> None:
        super().__init__(problem)
        self.observed = observed


def unclear_mask(
    finding: str, callback: str, arrays: str = GIVE_LABEL_MAPS, observed: ObservedEncoding | None = None
) -> ValueError:
    """The command has no remedy here, since it reads its files as labels and never gets this far."""
    return UnclearMask(Problem(finding, callback=callback, arrays=arrays), observed)


def encodings_of_empty_masks(observed_encodings: Iterable[ObservedEncoding]) -> set[ObservedEncoding]:
    """The clues whose masks turn out to be empty. Raises if the cases contradict each other."""
    by_form: dict[Form, list[ObservedEncoding]] = {form: [] for form in Form}
    for observed in sorted(set(observed_encodings), key=lambda each: each.value):
        by_form[observed.form].append(observed)
    if by_form[Form.ALPHA] and by_form[Form.ONE_HOT]:
        raise unclear_mask("Some masks have an alpha channel, and others a channel for each class.", REMEDY)
    if len({observed.value < 1 for observed in by_form[Form.LABELS]}) > 1:
        raise unclear_mask(
            "Some masks hold labels divided by 255 and others whole numbers, so a 1 could be the label 1 or the value "
            "255.",
            callback="Load them without scaling, or use target=lambda batch: (255 * batch[...]).round().",
        )
    return _faint_specks(by_form) | set(by_form[Form.FULL_OR_ALPHA] if by_form[Form.ALPHA] else ())


def check_structure_survives(observed_encodings: Iterable[ObservedEncoding]) -> None:
    observed_encodings = set(observed_encodings)
    if {observed.form for observed in observed_encodings} - {Form.SPECK, Form.NOISE} == {Form.IGNORED}:
        raise erased(next(observed.value for observed in observed_encodings if observed.form is Form.IGNORED))


def erased(ignore_index: float) -> ValueError:
    return ValueError(
        f"ignore_index={ignore_index:g} is the value of the structure itself, and would erase it. Drop ignore_index, "
        "give the value that marks unlabelled pixels, or leave that class out of classes=."
    )


def third_value(observed: ObservedEncoding) -> ValueError:
    return unclear_mask(
        f"The mask holds the label {observed} besides 0 and {observed.full:g}, so it is unclear which is the "
        "structure. If one "
        "marks unlabelled pixels, set ignore_index.",
        callback=f"For numbered instances use target=lambda batch: batch[...] > 0. {REMEDY}",
        arrays="For numbered instances give mask > 0.",
        observed=observed,
    )


def several_values(observed: ObservedEncoding) -> ValueError:
    return unclear_mask(
        f"The masks hold several labels, up to {observed}, which is neither 0/1 nor 0/255, but the network "
        "predicts one "
        "structure. If a value marks unlabelled pixels, set ignore_index.",
        callback="Use target=lambda batch: batch[...] > 0 for all of them (numbered instances, say), or == for one.",
        arrays="Give mask > 0 for all of them (numbered instances, say), or mask == label for one.",
        observed=observed,
    )


def stray_label(
    present: Sequence[float], stray: Sequence[float], classes: float, ignore_index: int | None
) -> ValueError:
    """``present`` are the mask's values, of which ``stray`` are no class."""
    found = f"The mask holds the value {stray[0]:g}, but the classes are 0 to {classes - 1:g}."
    unlabelled = "If it marks unlabelled pixels, set ignore_index"
    if len(present) > classes or any(each < 0 or each != round(each) for each in stray):
        return unclear_mask(f"{found} {unlabelled}; resize label maps by nearest neighbour.", REMEDY)
    values = present if len(present) == classes else [*range(int(classes) - len(stray)), *stray]
    guess = "" if len(present) == classes else f" (this mask has only {[int(each) for each in present]})"
    line = f"torch.bucketize(batch[...].long(), torch.tensor({[int(each) for each in values]}))"
    line += "" if ignore_index is None else f".masked_fill(batch[...] == {ignore_index}, {ignore_index})"
    return unclear_mask(
        f"{found} {unlabelled}.",
        callback=f"Otherwise map each label to its channel, with all your labels in the list{guess}: "
        f"target=lambda batch: {line}.",
        arrays="Otherwise number the truths' labels as the channels are numbered.",
    )


def _faint_specks(by_form: dict[Form, list[ObservedEncoding]]) -> set[ObservedEncoding]:
    soft = by_form[Form.GREY_EDGES]
    if by_form[Form.ONE_GREY] and not soft:
        raise third_value(by_form[Form.ONE_GREY][0])
    marks = [ObservedEncoding(Form.ONE_VALUE, observed.full, observed.full) for observed in soft] + by_form[
        Form.ONE_VALUE
    ]
    marks = sorted(set(marks), key=lambda each: each.value)
    if len(marks) > 1:
        raise unclear_mask(
            f"The masks contradict each other: one marks the structure with {marks[0]} and another with {marks[-1]}, "
            "so the label is unclear. If one value marks unlabelled pixels, set ignore_index.",
            callback="If both are the structure, use target=lambda batch: batch[...] > 0.",
            arrays="If both are the structure, give mask > 0.",
            observed=marks[-1],
        )
    odd = [observed for observed in by_form[Form.SPECK] if not marks or observed.value != marks[0].value] + by_form[
        Form.NOISE
    ]
    if not marks or marks[0].value != marks[0].full:
        if by_form[Form.NOISE] or len(marks) + len(odd) > 1:
            raise several_values(odd[-1])
        return set()
    full = marks[0].full
    # Among 0/1 masks with no grey edge, a dim value is a label that was divided by 255, and the 1 was 255.
    if stray := [
        observed for observed in odd if observed.value > full or (full == 1 and not soft and observed.value < 16 / 255)
    ]:
        raise several_values(stray[-1])
    return {observed for observed in odd if observed.value <= full / 2}
