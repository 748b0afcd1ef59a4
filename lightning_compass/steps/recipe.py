"""Which of the user's code gives the prediction, and how its output is read. It is stored with a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import with_paths
from lightning_compass.network.calls import Entry
from lightning_compass.network.layers import has_forward, named_layers, networks

FORWARD, PREDICT_STEP, IMAGE, VALIDATION_STEP = RULES = ("forward", "predict_step", "image", "validation_step")
ASK_FOR_FORWARD = (
    "Pass forward=lambda module, batch: ... to CompassCallback, returning the logits as your step computes them."
)


@dataclass
class Recipe:
    """Filled in on the first batch.

    Attributes:
        rule: ``forward=``, the module's ``predict_step``, ``network`` on the image, or the ``call``-th call of
            ``network`` that ``validation_step`` makes.
        network: A submodule's name; empty for the module itself, or ``None`` for its only network.
        has_windows: That step calls it on windows, so the inferer gets the batch's whole image.
        must_finish: That step changes the network for its own duration, so it is not stopped at the call.
        image_path, target_path, fields: Where the calibration's batches had the image and the mask, and their size.
        output_path: Where the output has the prediction.
        output_kind, cut_kind: What the returned scores are, and those caught at a cut.
        scales_up: Scores smaller than the image are scaled up to it.
        is_first_format: It keeps the pipeline and the spreads of format 1.
    """

    rule: str | None = None
    network: str | None = None
    call: int = 0
    has_windows: bool = False
    must_finish: bool = False
    image_path: list[str | int] | None = None
    target_path: list[str | int] | None = None
    fields: int = 0
    output_path: str | None = None
    output_kind: str | None = None
    cut_kind: str | None = None
    scales_up: bool | None = None
    is_first_format: bool = False

    def describe(self) -> str:
        network = f"{self.network!r}" if self.network else "the module"
        return {
            FORWARD: "what forward= returns",
            PREDICT_STEP: "what predict_step returns",
            IMAGE: f"the output of {network} on the image",
        }.get(str(self.rule), f"the output of {network} as validation_step calls it")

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
                f"network. Give it a predict_step. Or: {ASK_FOR_FORWARD}"
            )
        return found[0]

    def follow_validation_step(
        self, module: nn.Module, batch: Batch, entries: Sequence[Entry], has_stitched: bool, has_inferer: bool
    ) -> None:
        """Choose among the calls that ``validation_step`` made. With none, the module gets the image."""
        self.rule = IMAGE
        calls = [each for each in entries if each.output_shape and each.image is not None]
        if not calls:
            return
        read = [path for index, path in enumerate(batch.maps) if _inputs(calls[0]) == 1 << index]
        self.image_path = _storable(read[0]) if read else None
        batch = batch.knowing_image(self.image_path)
        image = batch.main_tensor
        parts = [each for each in calls if _shape(each)[2:] != image.shape[2:] and each.module is calls[0].module]
        self.has_windows = has_stitched or len({_shape(each)[2:] for each in parts}) < len(parts)
        chosen = calls[0] if self.has_windows else _main_call(module, calls)
        assert chosen.image is not None
        assert chosen.image_origin is not None
        if self.has_windows and not chosen.image_origin.is_unchanged:
            raise ValueError(
                "validation_step changes the image and then runs windows over it. Give the module a predict_step that "
                f"does the same. Or: {ASK_FOR_FORWARD}"
            )
        if self.has_windows and not has_inferer:
            raise ValueError(
                "validation_step runs a sliding window, and the module has no predict_step to follow. Give it one, or "
                f"pass CompassCallback the step's inferer, with its overlap and mode: {_inferer_line(batch, chosen)}"
            )
        self.network = next((name for name, each in named_layers(module).items() if each is chosen.module), "")
        self.call = [each for each in entries if each.module is chosen.module].index(chosen)
        self.must_finish = chosen.was_altered
        is_the_image = chosen.image_origin.is_unchanged and chosen.image.dtype == image.dtype
        is_the_image &= self.has_windows or chosen.image.shape == image.shape
        is_the_image &= bool(read) and _inputs(chosen) == _inputs(calls[0])
        if not is_the_image or chosen.arguments != 1 or chosen.was_altered:
            self.rule = VALIDATION_STEP

    def note_layout(self, batch: Batch) -> None:
        self.image_path = _storable(batch.main_path)
        self.fields = len(batch.values) if isinstance(batch.values, list | tuple) else 0
        try:
            self.target_path = _storable(batch.target_path)
        except ValueError:
            others = [path for path, _ in with_paths(batch.values) if path in batch.maps and path != batch.main_path]
            self.target_path = _storable(others[0]) if len(others) == 1 else None


def _storable(path: Sequence[object]) -> list[str | int] | None:
    keys = [key for key in path if type(key) in (str, int)]
    return keys if len(keys) == len(path) else None  # type: ignore[return-value]


def _inputs(entry: Entry) -> int:
    return 0 if entry.image_origin is None else entry.image_origin.inputs


def _shape(entry: Entry) -> tuple[int, ...]:
    return () if entry.image is None else tuple(entry.image.shape)


def _main_call(module: nn.Module, calls: list[Entry]) -> Entry:
    """The call with the largest maps that ends a chain, and among those the one on the image as it came."""

    def size(entry: Entry) -> int:
        assert entry.output_shape is not None
        return entry.output_shape[-1] * entry.output_shape[-2]

    def passes(entry: Entry) -> int:
        return entry.output_origin.passes if entry.output_origin else 0

    ends = [
        each
        for index, each in enumerate(calls)
        if not any(passes(later) & passes(each) and size(later) >= size(each) for later in calls[index + 1 :])
    ]
    ends = [each for each in ends if size(each) == max(map(size, ends))]
    ends = [each for each in ends if each.image_origin and each.image_origin.is_unchanged] or ends
    ends = [each for each in ends if each.module is module] or ends
    if len({each.module for each in ends}) > 1:
        raise ValueError(
            "validation_step runs several networks, so it is unclear which one predicts. Give the module a "
            f"predict_step. Or: {ASK_FOR_FORWARD}"
        )
    return ends[0]


def _inferer_line(batch: Batch, entry: Entry) -> str:
    image, (windows, _, *roi) = tuple(batch.main_tensor.shape[2:]), _shape(entry)
    if len(roi) == len(image):
        return f"inferer=monai.inferers.SlidingWindowInferer(roi_size={tuple(roi)}, sw_batch_size={windows})"
    axes = [axis for axis in range(len(image)) if [*image[:axis], *image[axis + 1 :]] == roi]
    axis = axes[0] if len(axes) == 1 else "<the axis across the slices>"
    return f"inferer=monai.inferers.SliceInferer(roi_size={tuple(roi)}, spatial_dim={axis}, sw_batch_size={windows})"
