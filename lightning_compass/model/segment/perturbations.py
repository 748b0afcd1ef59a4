"""Running ``segment`` again with a layer's output perturbed, which takes one more full pass for each perturbation.

The user's batch cannot be divided into cases, so every pass is over the whole of it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.measure.rows import take_rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.inputs.stated import StatedCase
from lightning_compass.model.inputs.trees import are_nearly_equal, count_storage_bytes
from lightning_compass.model.network.jacobians import ByLayer
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.segment.calling import AddOffsets, SegmentCall
from lightning_compass.model.segment.jacobians import SummedJacobians
from lightning_compass.model.segment.predictions import stack_maps

CANNOT_PERTURB_LOGITS = (
    "segment= gives a mask that is not simply the threshold or argmax of its logits, and 'endpoint', 'envelope' and "
    "sweep would have to repeat that post-processing on perturbed logits. Name the network's last layer as layer=, "
    "which perturbs them before it; or use the default response."
)

_MAX_KEPT_BYTES = 2**30
"""About how much memory the perturbed passes that are kept for one batch may take."""


class BatchPerturbations:
    """Makes the perturbed passes over one batch.

    Args:
        call: ``segment`` on the batch.
        cases: What it gave unperturbed.
        trials: For each layer, a perturbation of the size that will be used.
        keeps_passes: The cases differ in size and are measured in turn, so a pass that perturbs them all is kept.
    """

    def __init__(
        self, call: SegmentCall, cases: list[StatedCase], trials: Mapping[str, Perturbation], keeps_passes: bool
    ) -> None:
        self._call = call
        self._cases = cases
        self._trials = trials
        self._keeps_passes = keeps_passes
        self._kept: dict[tuple[str, bytes], list[StatedCase]] = {}
        self._has_row_per_case: dict[str, bool] = {}
        self._jacobians: dict[tuple[str, ...], ByLayer] = {}

    def perturb(self, layer: str, perturbation: Perturbation, rows: slice) -> list[StatedCase]:
        """Return the cases at ``rows``, perturbed.

        The ``perturbation`` has one row for all of them, or one for each.
        """
        offsets = perturbation.amounts @ perturbation.basis
        if len(offsets) == 1:
            return self._all_perturbed_alike(layer, offsets)[rows]
        if self.has_row_per_case(layer):
            for_the_batch = offsets.new_zeros(len(self._cases), offsets.shape[1])
            for_the_batch[rows] = offsets
            return self._run(layer, for_the_batch)[rows]

        # The layer's rows are windows or prompts, so the batch runs once for each case, with that case's offset.
        cases = []
        for row, offset in enumerate(offsets, start=rows.start):
            cases.append(self._run(layer, offset[None])[row])
        return cases

    def has_row_per_case(self, layer: str) -> bool:
        """Whether the layer's rows are the cases, in their order."""
        if layer not in self._has_row_per_case:
            self._has_row_per_case[layer] = len(self._cases) == 1 or self._try_rows(layer)
        return self._has_row_per_case[layer]

    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        layers = tuple(channel_axes)
        if layers not in self._jacobians:
            self._jacobians[layers] = SummedJacobians(self._call, self._cases, layers, dict(channel_axes)).compute(
                metrics
            )
        return self._jacobians[layers]

    def _run(self, layer: str, offsets: Tensor) -> list[StatedCase]:
        cases = self._call({layer: AddOffsets(offsets, self._trials[layer].channel_axis)})
        if [case.mask.shape for case in cases] != [case.mask.shape for case in self._cases]:
            raise ValueError(
                f"With the layer {layer!r} perturbed, segment= gave other cases, or other sizes of them. Return every "
                "case each time, on a grid that does not depend on its prediction; or use layer=None."
            )
        return cases

    def _all_perturbed_alike(self, layer: str, offsets: Tensor) -> list[StatedCase]:
        key = layer, offsets.numpy().tobytes()
        cases = self._kept.get(key) or self._run(layer, offsets)
        if self._keeps_passes and count_storage_bytes(_list_logits(cases)) * len(self._kept) < _MAX_KEPT_BYTES:
            self._kept[key] = cases
        return cases

    def _try_rows(self, layer: str) -> bool:
        """Find out whether each case can get a perturbation of its own in one pass, which shapes alone cannot tell.

        Some cases are perturbed and the others not, by each binary digit of their index in turn, so that any two differ
        once. Every case must then be just as it is when all are perturbed, or none.
        """
        trial = self._trials[layer]
        offset = trial.amounts @ trial.basis
        unperturbed = _list_logits(self._cases)
        all_perturbed = _list_logits(self._run(layer, offset))
        for digit in range((len(self._cases) - 1).bit_length()):
            is_perturbed = (torch.arange(len(self._cases)) >> digit) & 1
            some_perturbed = _list_logits(self._run(layer, is_perturbed[:, None] * offset))
            expected = list(unperturbed)
            for case in is_perturbed.nonzero().flatten().tolist():
                expected[case] = all_perturbed[case]
            if not are_nearly_equal(some_perturbed, expected):
                return False
        return True


@dataclass
class PerturbedSegmentRuns:
    """The `PerturbedRuns` of some ``rows`` of a batch, which share a grid."""

    batch: BatchPerturbations
    rows: slice

    def perturbed_logits(self, layer: str, perturbation: Perturbation) -> LogitMap:
        cases = self.batch.perturb(layer, perturbation, self.rows)
        return stack_maps([case.logit_map for case in cases if case.logit_map is not None])

    def mask_with_perturbed_layer(self, layer: str, perturbation: Perturbation) -> LogitMap | LabelMap:
        return stack_maps([case.mask for case in self.batch.perturb(layer, perturbation, self.rows)])

    def mask_with_perturbed_output(self, perturb: Callable[[LogitMap], Tensor]) -> LogitMap | LabelMap:
        raise ValueError(CANNOT_PERTURB_LOGITS)

    def logits_for(self, change: ImageChange) -> LogitMap:
        raise AssertionError("The settings refuse response='tta' beside segment=.")

    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        return take_rows(self.batch.jacobians(metrics, channel_axes), self.rows)


def _list_logits(cases: list[StatedCase]) -> list[Tensor]:
    return [case.logit_map.values for case in cases if case.logit_map is not None]
