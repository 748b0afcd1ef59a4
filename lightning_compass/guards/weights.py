"""Checks that a case's result is a function of that case, and of the calibrated weights."""

import hashlib

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import plain
from lightning_compass.metrics.maps import ScoreMap
from lightning_compass.steps.reading import Prediction
from lightning_compass.steps.source import Observer
from lightning_compass.steps.watching import Purpose

_SAMPLES = 4096
# The mean change of a pixel's probability that rounding can explain: in float32, and in half precision.
_ROUNDING = {False: 5e-4, True: 1e-2}
BATCH_DEPENDENCE = (
    "A case's result depends on the other cases in its batch, so the guarantee does not hold. Look for a mean, "
    "maximum or threshold taken over the whole batch, as in (x - x.mean()) / x.std(), and take it for each case."
)


def weights_fingerprint(module: nn.Module) -> str:
    """A hash of the parameters and saved buffers. Names are left out, since wrappers change them."""
    metrics = tuple(f"{name}." for name, each in module.named_modules() if isinstance(each, Metric))
    digest = hashlib.sha1(usedforsecurity=False)
    for name, tensor in module.state_dict().items():
        if isinstance(tensor, Tensor) and tensor.is_floating_point() and not name.startswith(metrics):
            digest.update(plain(tensor).detach().cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def check_weights(fingerprint: str, module: nn.Module) -> None:
    if weights_fingerprint(module) != fingerprint:
        raise RuntimeError(
            "The calibration belongs to other weights, so its intervals would be invalid. Load the weights that were "
            "calibrated (the averaged ones, if a callback averages them; in the same precision), or run "
            "trainer.validate again."
        )


def check_batch_norms(module: nn.Module) -> None:
    if any(
        "BatchNorm" in type(each).__name__ and getattr(each, "running_mean", 0) is None for each in module.modules()
    ):
        raise ValueError(
            "The network has a BatchNorm without running statistics, so a case's result depends on its batch and the "
            "guarantee does not hold. Use track_running_stats=True, or an instance or group norm."
        )


def check_evaluation_mode(module: nn.Module) -> None:
    for name, each in module.named_modules():
        kind = type(each).__name__
        if each.training and ("BatchNorm" in kind or ("Dropout" in kind and getattr(each, "p", 0))):
            raise ValueError(
                f"{name!r} is a {kind} in training mode, so a case's logits depend on its batch or on chance, and the "
                "guarantee does not hold. Leave the network in evaluation mode for validate, test and predict."
            )


class AloneCheck:
    """One case of a batch, run by itself, to set against what it gets in the batch."""

    def __init__(self, observer: Observer, batch: Batch) -> None:
        image = plain(batch.main_tensor).flatten(1)
        sample = image[:, :: image.shape[1] // _SAMPLES | 1].float()
        traits = torch.stack([sample.mean(1), sample.std(1), sample.amax(1)], dim=1)
        # The case least like its batch gains or loses most by leaving it.
        self._row = int((traits - traits.mean(0)).abs().sum(1).argmax())
        self._observer, self._case = observer, batch.rows(slice(self._row, self._row + 1))
        self._alone = self._run()

    def differs_in(self, predictions: list[Prediction]) -> bool:
        if self._alone is None:
            return False
        within = predictions[self._row % len(predictions)].case(self._row).scores
        is_half = within.values.element_size() < 4 or "16" in self._observer.pipeline.host.precision
        if not _differ(self._alone, _chances(within), is_half):
            return False
        again = self._run()
        return again is not None and not _differ(self._alone, again, is_half)  # else the step is random

    def _run(self) -> Tensor | None:
        observer = self._observer
        try:
            run = observer.run(Purpose("pipeline"), self._case)
            return _chances(observer.reader.read(run, is_checked=False)[0].scores)
        except (MemoryError, torch.cuda.OutOfMemoryError):
            raise
        except Exception:  # a step may be unable to take one case, as after a careless squeeze
            return None


def _chances(scores: ScoreMap) -> Tensor:
    logits = scores.sample(_SAMPLES)[0].float()
    return (logits.softmax(0) if len(logits) > 1 and scores.level is None else logits.sigmoid()).cpu()


def _differ(first: Tensor, second: Tensor, is_half: bool) -> bool:
    return first.shape == second.shape and float((first - second).abs().amax(0).mean()) > _ROUNDING[is_half]
