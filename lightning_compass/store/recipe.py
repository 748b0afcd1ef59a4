"""Recording which of the user's code gave the calibration's predictions, and how its output was read.

Scores are comparable only between predictions that were obtained in the same way. So the callback works that way out
once, in calibration, and every later loop follows the stored `Recipe`.
"""

from dataclasses import dataclass, replace

# The rules: which code gives the prediction.
SEGMENT = "segment"
"""The user's ``segment=``."""
FORWARD = "forward"
"""The user's ``forward=``."""
PREDICT_STEP = "predict_step"
VALIDATION_STEP = "validation_step"
IMAGE = "image"
"""The network, called on the batch's image."""
VALIDATION_CALL = "validation_call"
"""One of the calls of the network that ``validation_step`` makes."""
RULES = (SEGMENT, FORWARD, PREDICT_STEP, VALIDATION_STEP, IMAGE, VALIDATION_CALL)
SEGMENT_LINE = "CompassCallback(segment=lambda module, batch: Prediction.batch(logits=module(batch['image'])))"
"""What a message offers the user to adapt."""

# The ways: what happens to the logits at the point where they are caught.
ARGMAX = "argmax"
ABOVE = "above"
"""They are compared with a threshold, and the mask is what lies above it."""
BELOW = "below"
EXIT = "exit"
"""They leave torch, as for NumPy, where they cannot be followed."""
FIRST = "first"
"""Whichever of those four comes first."""
RETURNED = "returned"
"""They are never binarised, and the step returns them."""
LAST = "last"
"""They are never binarised, and are the last logits that the step makes."""
WAYS = (ARGMAX, ABOVE, BELOW, EXIT, FIRST, RETURNED, LAST)


@dataclass(frozen=True)
class LogitsLocation:
    """Where in a run a case's logits are, in terms that hold for any batch.

    Attributes:
        way: What happens to them there. It is one of `WAYS`.
        threshold: The value at which they are binarised, if it is fixed.
        earlier: How many such binarisations of the case come before.
        takes_whole: The step binarises a channel at a time, and all channels are wanted.
    """

    way: str
    threshold: float | None = None
    earlier: int = 0
    takes_whole: bool = False


@dataclass(frozen=True)
class MaskForm:
    """A batch's mask is of this ``dtype``, with these axes ``before`` and ``after`` the image's own."""

    dtype: str
    before: list[int]
    after: list[int]


@dataclass(frozen=True)
class StatedParts:
    """What each `Prediction` from ``segment=`` brings. Scores are comparable only between cases that bring the same.

    Attributes:
        logit_channels: The channels of its logits or probabilities, or 0 if it has none.
        image_channels: Those of its image, or 0.
        members: Their number, or ``None`` for pooled folds, which do not use them, so that any case suits those.
    """

    logit_channels: int
    image_channels: int
    members: int | None

    def suits(self, other: "StatedParts") -> bool:
        """Whether a case with the ``other`` parts can be compared with cases that had these."""
        return self == other or self == replace(other, members=None)

    def describe(self) -> str:
        logits = f"logits with {self.logit_channels} channel(s)" if self.logit_channels else "no logits"
        image = f"an image with {self.image_channels} channel(s)" if self.image_channels else "no image"
        members = f"{self.members} members" if self.members else "no members"
        return f"{logits}, {image} and {members}"


@dataclass(frozen=True)
class Recipe:
    """How the callback obtained its predictions during calibration, so that later loops obtain them the same way.

    This is the stored record, and never changes. A running loop works on a `RecipeDraft`, and a calibration freezes
    its draft into a recipe when it ends.

    Attributes:
        rule: Which code gives the prediction. It is one of `RULES`.
        stops_at_binarisation: The logits at ``logits_location`` are measured, not what the step makes of them.
        logits_location: Where in a run the logits are.
        fallback_reason: Why something other than the step's own output is measured, as a sentence for the user.
            It is empty if the step's own output is measured.
        is_fallback_told: The step took the calibration's batches, and the user was told then that something else is
            measured. So ``predict`` does not warn again if it cannot read the step's output.
        network: The name of the submodule that is the network. It is empty for the module itself, and ``None`` for
            the module's only network.
        call: Under `VALIDATION_CALL`, which of the step's calls of the network is meant, counted from 0.
        has_windows: ``validation_step`` calls the network on windows, so the inferer gets the batch's whole image.
        image_path: The keys that lead to the image in a calibration batch.
        target_path: The keys that lead to the true mask.
        batch_fields: The length of a calibration batch that is a tuple or a list, and else 0.
        mask_form: What a blank mask must look like, for a step that unpacks one from an unlabelled batch.
        output_path: Where the step's output holds the prediction.
        output_kind: Whether the values that the step returns are logits or probabilities.
        kind_at_binarisation: The same for the values that were caught at the binarisation.
        scales_up: Logits that are smaller than the image are scaled up to it.
        is_post_processed: Some mask that the step returned was more than the binarisation of its logits.
        has_logits: If not, the prediction is a label map and nothing more.
        follows_binarisations: Spreads come from the logits at the binarisation. This is false only in format 1.
        sums_windows: A layer's features are summed over a case's windows, though that takes a run for each case.
            This is true only in format 1.
        parts: What each `Prediction` from ``segment=`` brings.
        summed_layers: The layers that gave one row for each case under ``segment=``, whose features then describe it.
    """

    rule: str | None
    stops_at_binarisation: bool
    logits_location: LogitsLocation | None
    fallback_reason: str
    is_fallback_told: bool
    network: str | None
    call: int
    has_windows: bool
    image_path: list[str | int] | None
    target_path: list[str | int] | None
    batch_fields: int
    mask_form: MaskForm | None
    output_path: str | None
    output_kind: str | None
    kind_at_binarisation: str | None
    scales_up: bool | None
    is_post_processed: bool
    has_logits: bool
    follows_binarisations: bool
    sums_windows: bool
    parts: StatedParts | None
    summed_layers: list[str]

    def describe(self) -> str:
        """Say what is measured, as in "what predict_step returns", for the summary and for messages."""
        code = self.rule
        if self.rule in (SEGMENT, FORWARD):
            code = f"{self.rule}="
        if self.stops_at_binarisation:
            return f"{code} as far as {self._describe_location()}"

        network = repr(self.network) if self.network else "the module"
        if self.rule == IMAGE:
            return f"the output of {network} on the image"
        if self.rule == VALIDATION_CALL:
            return f"the output of {network} as validation_step calls it"
        if self.output_path and self.output_path != "*":
            return f"what {code} returns under {self.output_path!r}"
        return f"what {code} returns"

    def _describe_location(self) -> str:
        location = self.logits_location
        if location is None or location.way not in (ARGMAX, ABOVE):
            return "its logits"
        if location.way == ARGMAX:
            return "its argmax"
        if location.threshold is None:
            return "its binarisation"
        return f"its threshold at {location.threshold:g}"
