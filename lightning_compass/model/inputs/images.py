"""The image under a mask, for the metrics that read it."""

from collections.abc import Sequence

from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import at_path


def image_under(metric: MaskMetric, batch: Batch, shape: Sequence[int], rows: slice) -> Tensor | None:
    """What the metric reads of these rows' images, on the CPU. ``shape`` is their masks'."""
    if not metric.reads_image:
        return None
    if metric.image is None:
        image, what = batch.read(lambda values: at_path(values, batch.main_path)), "The network's input"
    else:
        image, what = batch.field(metric.image, "the image to measure"), f"batch[{metric.image!r}]"
        image = image.get("data") if isinstance(image, dict) else image  # TorchIO's
    if not isinstance(image, Tensor) or len(image) != len(batch):
        raise ValueError(f"{what} is to be measured, so it must be a tensor with an image for each case.")
    sizes, wanted = ([size for size in each if size > 1] for each in (image.shape[1:], shape))
    if sizes != wanted and (sizes[1:] != wanted or image.shape[1] == 1):
        raise ValueError(
            f"{what} is {tuple(image.shape[1:])} and the mask {tuple(shape)}, so the metric {metric.name!r} cannot "
            "read one inside the other. Give it image='<batch key>' of an image on the mask's grid, channels first."
        )
    return metric.read_image(as_plain_tensor(image)[rows], shape)
