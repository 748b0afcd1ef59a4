"""Finding the image under a mask, for the metrics that read intensities."""

from collections.abc import Sequence

from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import get_at_path


def read_image_under(metric: MaskMetric, batch: Batch, shape: Sequence[int], rows: slice) -> Tensor | None:
    """Return what the metric reads of these rows' images, on the CPU, or ``None`` if it reads no image.

    The image is the network's input, unless the metric names another field. ``shape`` is that of the masks.
    """
    if not metric.reads_image:
        return None
    if metric.image is None:
        image = batch.read(lambda values: get_at_path(values, batch.main_path))
        source = "The network's input"
    else:
        image = batch.field(metric.image, "the image to measure")
        source = f"batch[{metric.image!r}]"
        if isinstance(image, dict):  # TorchIO's
            image = image.get("data")
    if not isinstance(image, Tensor) or len(image) != len(batch):
        raise ValueError(f"{source} is to be measured, so it must be a tensor with an image for each case.")

    image_sizes = [size for size in image.shape[1:] if size > 1]
    mask_sizes = [size for size in shape if size > 1]
    matches_after_channels = image_sizes[1:] == mask_sizes and image.shape[1] != 1
    if image_sizes != mask_sizes and not matches_after_channels:
        raise ValueError(
            f"{source} is {tuple(image.shape[1:])} and the mask {tuple(shape)}, so the metric {metric.name!r} cannot "
            "read one inside the other. Give it image='<batch key>' of an image on the mask's grid, channels first."
        )
    return metric.read_image(as_plain_tensor(image)[rows], shape)
