"""Which of the user's code gives the prediction, and how its output is read. It is stored with a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import nn

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import at_path
from lightning_compass.network.layers import has_forward, has_step, named_layers, networks
from lightning_compass.steps.cuts import ABOVE, ARGMAX, LAST, ScoresPlace

FORWARD, PREDICT_STEP, VALIDATION_STEP, IMAGE, VALIDATION_CALL = RULES = (
    "forward",
    "predict_step",
    "validation_step",
    "image",
    "validation_call",
)
ASK_FOR_FORWARD = (
    "Pass forward=lambda module, batch: ... to CompassCallback, returning the mask or the logits as your step "
    "computes them."
)


@dataclass
class MaskForm:
    """A batch's mask is of this ``dtype``, with these axes ``before`` and ``after`` the image's own."""

    dtype: str
    before: list[int]
    after: list[int]


@dataclass
class Recipe:
    """Filled in on the first batch.

    Attributes:
        rule: ``forward=``, the module's ``predict_step``, its ``validation_step``, ``network`` on the image, or the
            ``call``-th call of ``network`` that ``validation_step`` makes.
        stops_at_cut: The scores at ``place`` are measured, and not what the step makes of them.
        place: Where the scores are in the run.
        fallback: Why this is not what the user's own step returns, if it is not.
        is_fallback_told: The step ran in calibration, so ``predict`` has nothing to add about an unreadable output.
        network: A submodule's name; empty for the module itself, or ``None`` for its only network.
        has_windows: That step calls it on windows, so the inferer gets the batch's whole image.
        image_path, target_path, fields, mask_form: Where the calibration's batches had the image and the mask, their
            size, and what a blank mask must be like.
        output_path: Where the output has the prediction.
        output_kind, cut_kind: What the returned scores are, and those caught at a cut.
        scales_up: Scores smaller than the image are scaled up to it.
        is_post_processed: Some mask that the step returned was more than the cut of its scores.
        has_scores: If not, the prediction is a label map and nothing more.
        follows_cuts: Spreads come from the scores at a cut.
        sums_windows: A layer's features are summed over a case's windows, though that takes a run for each case.
    """

    rule: str | None = None
    stops_at_cut: bool = False
    place: ScoresPlace | None = None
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
    cut_kind: str | None = None
    scales_up: bool | None = None
    is_post_processed: bool = False
    has_scores: bool = True
    follows_cuts: bool = True
    sums_windows: bool = False

    def describe(self) -> str:
        network = f"{self.network!r}" if self.network else "the module"
        code = "forward=" if self.rule == FORWARD else self.rule
        if self.stops_at_cut:
            return f"{code} as far as {self._describe_place()}"
        key = f" under {self.output_path!r}" if self.output_path and self.output_path != "*" else ""
        return {
            IMAGE: f"the output of {network} on the image",
            VALIDATION_CALL: f"the output of {network} as validation_step calls it",
        }.get(str(self.rule), f"what {code} returns{key}")

    def find_network(self, module: nn.Module) -> nn.Module:
        if self.network:
            if self.network not in (layers := named_layers(module)):
                raise ValueError(f"The calibration ran {self.network!r}, which this module lacks. Calibrate again.")
            return layers[self.network]
        if has_forward(module):
            return module
        if len(found := networks(module)) != 1:
            raise ValueError(
                f"{type(module).__name__} has no forward method, and {len(found)} submodules that could be the "
                f"network. {ASK_FOR_FORWARD}"
            )
        return found[0]

    def for_module(self, module: nn.Module) -> "Recipe":
        """A fold's recipe for a module that may average the folds in code of its own, whose output is learned anew."""
        rule, has_network = self.rule, not self.network or self.network in named_layers(module)
        if rule != FORWARD and has_step(module, PREDICT_STEP) and (rule == PREDICT_STEP or not self.fallback):
            rule = PREDICT_STEP
        elif rule == PREDICT_STEP or (rule != FORWARD and not has_step(module, VALIDATION_STEP)):
            rule = IMAGE
        elif rule == VALIDATION_CALL and not has_network:
            rule = VALIDATION_STEP
        recipe = replace(
            self, rule=rule, output_kind=None, cut_kind=None, network=self.network if has_network else None
        )
        if rule == self.rule:
            return recipe
        place = ScoresPlace(LAST) if rule == VALIDATION_STEP else None
        return replace(recipe, stops_at_cut=place is not None, place=place, output_path=None)

    def note_layout(self, batch: Batch) -> None:
        self.image_path = storable(batch.main_path)
        self.fields = len(batch.values) if isinstance(batch.values, list | tuple) else 0
        self.target_path = storable(path) if (path := label_path(batch)) is not None else None
        if path is not None and path in batch.maps:
            mask, grid = batch.maps[path], batch.grid
            shape = list(mask.shape[1:])
            places = [at for at in range(len(shape)) if tuple(shape[at : at + len(grid)]) == grid]
            start = places[-1] if places else max(len(shape) - len(grid), 0)
            self.mask_form = MaskForm(str(mask.dtype).removeprefix("torch."), shape[:start], shape[start + len(grid) :])

    def _describe_place(self) -> str:
        way, level = (None, None) if self.place is None else (self.place.way, self.place.level)
        if way == ABOVE and level is not None:
            return f"its cut at {level:g}"
        return "its argmax" if way == ARGMAX else "its cut" if way == ABOVE else "its scores"


def label_path(batch: Batch) -> tuple[object, ...] | None:
    """Where the mask is or, if no key says, the only map beside the image."""
    try:
        return batch.target_path
    except ValueError:
        others = [path for path in batch.maps if path != batch.main_path]
        return others[0] if len(others) == 1 else None


def label_of(batch: Batch) -> object:
    return None if (path := label_path(batch)) is None else at_path(batch.values, path)


def storable(path: Sequence[object]) -> list[str | int] | None:
    keys = [key for key in path if isinstance(key, str | int) and type(key) in (str, int)]
    return keys if len(keys) == len(path) else None
