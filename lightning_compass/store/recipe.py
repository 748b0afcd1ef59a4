"""Which of the user's code gives the prediction, and how its output is read. It is stored with a calibration."""

from dataclasses import dataclass, field, replace

SEGMENT, FORWARD, PREDICT_STEP, VALIDATION_STEP, IMAGE, VALIDATION_CALL = RULES = (
    "segment",
    "forward",
    "predict_step",
    "validation_step",
    "image",
    "validation_call",
)
SEGMENT_LINE = "CompassCallback(segment=lambda module, batch: Prediction.batch(logits=module(batch['image'])))"
"""What a message offers the user to adapt."""
ARGMAX, ABOVE, BELOW, EXIT = "argmax", "above", "below", "exit"
FIRST, RETURNED, LAST = "first", "returned", "last"
WAYS = (ARGMAX, ABOVE, BELOW, EXIT, FIRST, RETURNED, LAST)


@dataclass(frozen=True)
class LogitsLocation:
    """Where in a run a case's scores are, in terms that hold for any batch.

    Attributes:
        way: How they are cut. `FIRST` is the first cut of any way. With no cut to see, they are `RETURNED` or `LAST`.
        level: The threshold, if it is fixed.
        earlier: How many such cuts of the case come before.
        takes_whole: The step cuts a channel at a time, and all are wanted.
    """

    way: str
    level: float | None = None
    earlier: int = 0
    takes_whole: bool = False


@dataclass
class MaskForm:
    """A batch's mask is of this ``dtype``, with these axes ``before`` and ``after`` the image's own."""

    dtype: str
    before: list[int]
    after: list[int]


@dataclass(frozen=True)
class StatedParts:
    """What each `Prediction` from ``segment=`` brings. Scores are comparable only between cases that bring the same.

    Attributes:
        logit_channels, image_channels: Zero for a part that is absent.
        members: Their number, or ``None`` for pooled folds, which do not use them, so that any case suits those.
    """

    logit_channels: int
    image_channels: int
    members: int | None

    def suit(self, other: "StatedParts") -> bool:
        """Whether a case with the ``other`` parts can be compared with cases that had these."""
        return self == other or self == replace(other, members=None)

    def describe(self) -> str:
        scores = f"scores with {self.logit_channels} channel(s)" if self.logit_channels else "no scores"
        image = f"an image with {self.image_channels} channel(s)" if self.image_channels else "no image"
        members = f"{self.members} members" if self.members else "no members"
        return f"{scores}, {image} and {members}"


@dataclass
class Recipe:
    """Filled in on the first batch.

    Attributes:
        rule: ``segment=``, ``forward=``, the module's ``predict_step``, its ``validation_step``, ``network`` on the
            image, or the ``call``-th call of ``network`` that ``validation_step`` makes.
        stops_at_binarisation: The scores at ``place`` are measured, and not what the step makes of them.
        place: Where the scores are in the run.
        fallback: Why this is not what the user's own step returns, if it is not.
        is_fallback_told: The step ran in calibration, so ``predict`` has nothing to add about an unreadable output.
        network: A submodule's name; empty for the module itself, or ``None`` for its only network.
        has_windows: That step calls it on windows, so the inferer gets the batch's whole image.
        image_path, target_path, fields, mask_form: Where the calibration's batches had the image and the mask, their
            size, and what a blank mask must be like.
        output_path: Where the output has the prediction.
        output_kind, kind_at_binarisation: What the returned scores are, and those caught at a cut.
        scales_up: Scores smaller than the image are scaled up to it.
        is_post_processed: Some mask that the step returned was more than the cut of its scores.
        has_logits: If not, the prediction is a label map and nothing more.
        follows_binarisations: Spreads come from the scores at a cut.
        sums_windows: A layer's features are summed over a case's windows, though that takes a run for each case.
        parts: What the predictions of ``segment=`` bring.
        summed_layers: The layers that gave one row for each case under ``segment=``, whose features then describe it.
    """

    rule: str | None = None
    stops_at_binarisation: bool = False
    place: LogitsLocation | None = None
    fallback: str = ""
    is_fallback_told: bool = False
    network: str | None = None
    call: int = 0
    has_windows: bool = False
    image_path: list[str | int] | None = None
    target_path: list[str | int] | None = None
    fields: int = 0
    mask_form: MaskForm | None = None
    output_path: str | None = None
    output_kind: str | None = None
    kind_at_binarisation: str | None = None
    scales_up: bool | None = None
    is_post_processed: bool = False
    has_logits: bool = True
    follows_binarisations: bool = True
    sums_windows: bool = False
    parts: StatedParts | None = None
    summed_layers: list[str] = field(default_factory=list)

    def describe(self) -> str:
        network = f"{self.network!r}" if self.network else "the module"
        code = f"{self.rule}=" if self.rule in (SEGMENT, FORWARD) else self.rule
        if self.stops_at_binarisation:
            return f"{code} as far as {self._describe_place()}"
        key = f" under {self.output_path!r}" if self.output_path and self.output_path != "*" else ""
        return {
            IMAGE: f"the output of {network} on the image",
            VALIDATION_CALL: f"the output of {network} as validation_step calls it",
        }.get(str(self.rule), f"what {code} returns{key}")

    def _describe_place(self) -> str:
        way, level = (None, None) if self.place is None else (self.place.way, self.place.level)
        if way == ABOVE and level is not None:
            return f"its cut at {level:g}"
        return "its argmax" if way == ARGMAX else "its cut" if way == ABOVE else "its scores"
