"""Telling logits from probabilities: by what the user states, by the operations that made them, and last by range."""

import torch
from torch import Tensor

from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.origins import Origin

_OVERSHOOT = 0.45
"""How far cubic interpolation can take probabilities beyond 0..1."""


class KindReader:
    """Learns each kind once, into the recipe.

    Args:
        stated: ``"logits"`` or ``"probabilities"``, if the user said which the prediction holds.
        is_multi_label: The user said that channels are independent.
    """

    def __init__(self, recipe: RecipeDraft, stated: str | None, is_multi_label: bool) -> None:
        self._recipe, self._stated, self._is_multi_label = recipe, stated, is_multi_label

    def of_output(self, values: Tensor, origin: Origin, is_checked: bool) -> str:
        recipe = self._recipe
        if recipe.output_kind is not None and not is_checked:
            return recipe.output_kind
        if self._stated is None:
            self._check_unchanged(recipe.output_kind, origin)
        low, high = _finite_range(values)
        if recipe.output_kind is None:
            if origin.kind is None and self._stated is None and low == high == 0:
                return SIGMOID  # empty either way, so the next batch decides
            recipe.output_kind = self._kind(values, origin, low, high)
        if recipe.output_kind != LOGITS and not (low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT):
            raise ValueError(
                f"The model's output was read as probabilities, but it spans {low:.3g} to {high:.3g}. Return the mean "
                "of probabilities, not their sum; or, if these are logits, pass output='logits' to CompassCallback."
            )
        return recipe.output_kind

    def of_cut(self, values: Tensor, origin: Origin, is_checked: bool) -> str:
        recipe = self._recipe
        if recipe.kind_at_binarisation is None or is_checked:
            self._check_unchanged(recipe.kind_at_binarisation, origin)
            low, high = _finite_range(values, may_rule_out=True)
            if recipe.kind_at_binarisation is None and origin.kind is None and low == high == 0:
                return SIGMOID
            recipe.kind_at_binarisation = recipe.kind_at_binarisation or self._kind(
                values, origin, low, high, is_returned=False
            )
        return recipe.kind_at_binarisation

    def _check_unchanged(self, known: str | None, origin: Origin) -> None:
        if (
            self._recipe.follows_binarisations
            and known
            and origin.kind
            and (known == LOGITS) != (origin.kind == LOGITS)
        ):
            raise RuntimeError(
                f"The pipeline is not the one that was calibrated: its scores were {known} and are {origin.kind}. "
                "Restore the step, or run trainer.validate again."
            )

    def _kind(self, values: Tensor, origin: Origin, low: float, high: float, is_returned: bool = True) -> str:
        if self._stated is not None and (is_returned or origin.kind is None):
            are_logits = self._stated == LOGITS
        elif origin.kind is not None:
            are_logits = origin.kind == LOGITS
        else:
            are_logits = low < -_OVERSHOOT * high or high > 1 + _OVERSHOOT
        if are_logits:
            return LOGITS
        if values.shape[1] == 1 or self._is_multi_label:
            return SIGMOID
        if origin.kind in (SIGMOID, SOFTMAX):
            return origin.kind
        return SOFTMAX if (values.detach().sum(1, dtype=torch.float32) - 1).abs().max() < 0.02 else SIGMOID


def _finite_range(values: Tensor, may_rule_out: bool = False) -> tuple[float, float]:
    """Before an ``argmax``, minus infinity rules a class out."""
    values = values.detach()
    # aminmax copies what is not contiguous.
    low, high = torch.stack(values.aminmax() if values.is_contiguous() else (values.amin(), values.amax())).tolist()
    if not low <= high < torch.inf or (low == -torch.inf and not may_rule_out):
        raise ValueError(
            "The logits hold NaN or infinite values. Check the images and the weights, and for overflow in half "
            "precision."
        )
    return low, high
