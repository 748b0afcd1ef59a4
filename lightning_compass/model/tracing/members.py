"""The masks of an ensemble's members, noted where their scores are merged."""

from typing import Any

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LOGITS, SIGMOID
from lightning_compass.model.tracing.origins import Origin, combined


def votes_of(arrays: list[Any], origins: list[Origin], is_multi_label: bool) -> tuple[Tensor, ...]:
    """The masks of maps that come from independent network calls, if that is what is being merged."""
    merged = [(each, origin) for each, origin in zip(arrays, origins, strict=True) if origin.is_continuous]
    are_independent = sum(len(origin.members) for _, origin in merged) == len(combined(origins).members)
    if len(merged) < 2 or not are_independent:
        return ()
    shape = merged[0][0].shape
    if len(shape) < 4 or any(not isinstance(each, Tensor) or each.shape != shape for each, _ in merged):
        return ()
    return tuple(vote for each, origin in merged for vote in origin.votes or (_vote(each, origin, is_multi_label),))


def _vote(logit_map: Tensor, origin: Origin, is_multi_label: bool) -> Tensor:
    logit_map = as_plain_tensor(logit_map).detach()
    if logit_map.shape[1] == 1 or is_multi_label or origin.kind == SIGMOID:
        return logit_map > (0 if origin.kind in (LOGITS, None) else 0.5 * origin.scale)
    if logit_map.shape[1] == 2:
        return logit_map[:, 1:] > logit_map[:, :1]
    return logit_map.max(1, keepdim=True).indices.to(torch.int16)
