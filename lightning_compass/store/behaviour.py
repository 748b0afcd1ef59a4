"""What a calibration records of its pipeline, so that a later loop can tell it from another.

Equal weights do not make an equal prediction: a threshold, a normalisation or a window's size may have changed. Code
cannot be stored, so `Behaviour` keeps what the code did. `Conventions` keeps how the package itself measured, which
differs between formats.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

Sizes = dict[str, list[int] | None]
"""The parts of a case beside its image, by their paths.

An array has its shape, a list its length, ``None`` has ``None``, and anything else an empty list.
"""

# The keys of `Behaviour.step_constants`.
THRESHOLD = "threshold"
"""The threshold in logits, such as ``"0"``, or `PER_CASE`."""
PREPROCESSING = "preprocessing"
"""Whether the step changes the image before the network sees it: ``"none"`` or ``"some"``."""
POST_PROCESSING = "post_processing"
"""Whether the step changes the mask after binarising it: ``"none"`` or ``"some"``."""
PIXELS_PER_IMAGE = "pixels_per_image/"
"""With a shape after it, as in ``"pixels_per_image/64x64"``: how many pixels the network is given for such an image."""
PER_CASE = "per_case"
"""The value of a threshold that the step computes for each case."""
VARIED = ""
"""The value of a step constant that differed between batches, and so is no constant."""
ON_THE_GRID = -1
"""In a shape, for an axis that is the image's."""


def size_key(path: Sequence[object]) -> str:
    """Return the key in `Sizes` of the part at this path, such as ``"prompt/0"``."""
    return "/".join(map(str, path))


@dataclass(frozen=True)
class FoldNetwork:
    """One fold's network: the hash of its layers' weights, and how many tensors those are."""

    fingerprint: str
    tensors: int


@dataclass
class Behaviour:
    """What the calibrated pipeline did, on a synthetic case and on the real ones.

    The synthetic case is a made-up image that is the same on every machine, so that no patient's image need be stored.

    Attributes:
        shape: The spatial shape of the synthetic image.
        mean: Its mean in each channel.
        std: Its standard deviation in each channel.
        device: The type of device that it ran on. Off the CPU, the comparison is given more tolerance.
        is_half: It ran in 16 bits, and so is given more tolerance too.
        outputs: Samples of what ``forward=``, or each network, gave for it.
        input_sizes: The sizes of the other parts of the case behind each output. They are empty if it reads none of
            them, and ``None`` if they were not recorded.
        custom_metrics: Each one's values on some made-up masks.
        step_constants: What the real runs did alike, under the keys above.
        tallied_buffers: The indices of the buffers that a step changes, which the weights' fingerprint leaves out.
        fingerprint_after_step: That of the weights which the step leaves loaded, if they are others.
        changed_buffers: The names of the buffers that changed while the calibration was made.
        unchecked: The checks that could not run, and why, as the summary shows them.
        fold_networks: The networks whose folds were pooled. A module may hold any of them.
    """

    shape: list[int] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    std: list[float] = field(default_factory=list)
    device: str = "cpu"
    is_half: bool = False
    outputs: list[Tensor] = field(default_factory=list)
    input_sizes: list[Sizes] | None = None
    custom_metrics: dict[str, Tensor] = field(default_factory=dict)
    step_constants: dict[str, str] = field(default_factory=dict)
    tallied_buffers: list[int] = field(default_factory=list)
    fingerprint_after_step: str = ""
    changed_buffers: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    fold_networks: list[FoldNetwork] = field(default_factory=list)

    @property
    def has_own_threshold(self) -> bool:
        """Whether the step binarised elsewhere than at a probability of one half."""
        return self.step_constants.get(THRESHOLD, "0") != "0"


@dataclass(frozen=True)
class Conventions:
    """Details of measuring on which stored scores and features rest. New cases must be measured under the same.

    The defaults are today's. Most other values come from the migration of an older format, so that its calibration
    gives the intervals that it gave.

    Attributes:
        caps_volume_probe: A volume's probe follows each case's logits, as an area's does.
        channels_need_the_grid: An image counts as having channels only if it has the logits' grid.
        spreads_all_as_sizes: A `CustomMetric` has one-sided spreads and a low floor.
        counts_members: The disagreement of an ensemble's members widens the spreads.
        outlines_in_pixels: No calibration case had a spacing, so a new case's is not used for its outline.
        planes_cross_thickest_axis: An in-plane diameter is taken across each mask's own thickest axis.
        trusts_every_box: A size's upper bound is clipped to its mask's grid, unless that is evidently cropped.
        follows_boundaries: The default spreads read the mask's boundary. If not, masks alone have one margin.
        uses_contrast: They also read the image's contrast there, for the cases that have one.
    """

    caps_volume_probe: bool = False
    channels_need_the_grid: bool = False
    spreads_all_as_sizes: bool = False
    counts_members: bool = True
    outlines_in_pixels: bool = False
    planes_cross_thickest_axis: bool = False
    trusts_every_box: bool = False
    follows_boundaries: bool = True
    uses_contrast: bool = True
