"""Telling logits from probabilities.

A map's *kind* is `LOGITS`, `SIGMOID` or `SOFTMAX`. It decides the usual threshold, and how the values are turned into
logits to be perturbed. The evidence is first what the user states with ``output=``, then the operations that made the
values, and last their range.
"""

import torch
from torch import Tensor

from lightning_compass.metrics.maps import (
    LOGITS,
    MAX_OVERSHOOT,
    SIGMOID,
    SOFTMAX,
    LogitMap,
    fits_probabilities,
    sums_to_one,
)
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.origins import Origin
from lightning_compass.problems import Unreadable

_INTEGER_SCALES = (255, 100, 65535)
"""Probabilities are stored as whole numbers by multiplying by one of these: as bytes, percentages or 16 bits."""
_MAX_PLAIN_LABEL = 50
"""Whole numbers up to this are taken for labels without a closer look."""
_MAX_SHARE_OF_LABEL_CHANGES = 0.25
"""Inside the structures of a label map, at most this share of neighbouring pixels differ."""


class KindReader:
    """Tells the kind of the returned values and of the binarised ones, once each, and notes them in the recipe.

    Its methods take ``is_checked``. If that is set, the values are checked against a kind that is already known, which
    takes a pass over them.

    Args:
        recipe: Where the kinds are kept.
        stated: ``"logits"`` or ``"probabilities"``, if the user said which the prediction holds.
        is_multi_label: The user said that channels are independent.
    """

    def __init__(self, recipe: RecipeDraft, stated: str | None, is_multi_label: bool) -> None:
        self._recipe = recipe
        self._stated = stated
        self._is_multi_label = is_multi_label

    def tell_output_kind(self, values: Tensor, origin: Origin, is_checked: bool) -> str:
        """Return the kind of values that the step returned, or never binarised."""
        recipe = self._recipe
        if recipe.output_kind is not None and not is_checked:
            return recipe.output_kind
        if self._stated is None:
            self._check_unchanged(recipe.output_kind, origin)
        low, high = _find_range(values)

        if recipe.output_kind is None:
            if self._stated is not None:
                are_logits = self._stated == LOGITS
            elif origin.kind is not None:
                are_logits = origin.kind == LOGITS
            elif low == high == 0:
                return SIGMOID  # the mask is empty either way, so the next batch decides
            else:
                are_logits = _exceeds_probabilities(low, high)
            recipe.output_kind = LOGITS if are_logits else self._tell_activation(values, origin)

        if recipe.output_kind != LOGITS and not fits_probabilities(low, high):
            raise ValueError(
                f"The model's output was read as probabilities, but it spans {low:.3g} to {high:.3g}. Return the mean "
                "of probabilities, not their sum; or, if these are logits, pass output='logits' to CompassCallback."
            )
        return recipe.output_kind

    def tell_binarised_kind(self, values: Tensor, origin: Origin, is_checked: bool) -> str:
        """Return the kind of values that were caught at a binarisation.

        What the user states is about the output, so here the operations count for more.
        """
        recipe = self._recipe
        if recipe.kind_at_binarisation is not None and not is_checked:
            return recipe.kind_at_binarisation
        self._check_unchanged(recipe.kind_at_binarisation, origin)
        low, high = _find_range(values, allows_minus_infinity=True)  # before an argmax, that rules a class out

        if recipe.kind_at_binarisation is None:
            if origin.kind is not None:
                are_logits = origin.kind == LOGITS
            elif low == high == 0:
                return SIGMOID  # the mask is empty either way, so the next batch decides
            elif self._stated is not None:
                are_logits = self._stated == LOGITS
            else:
                are_logits = _exceeds_probabilities(low, high)
            recipe.kind_at_binarisation = LOGITS if are_logits else self._tell_activation(values, origin)
        return recipe.kind_at_binarisation

    def _check_unchanged(self, known_kind: str | None, origin: Origin) -> None:
        """Refuse logits where probabilities were calibrated, and the other way round."""
        if not self._recipe.follows_binarisations or not known_kind or not origin.kind:
            return
        if (known_kind == LOGITS) != (origin.kind == LOGITS):
            raise RuntimeError(
                f"The pipeline is not the one that was calibrated: its values before binarisation were {known_kind} "
                f"and are {origin.kind}. Restore the step, or run trainer.validate again."
            )

    def _tell_activation(self, probabilities: Tensor, origin: Origin) -> str:
        """Return whether probabilities come from a sigmoid or a softmax."""
        if probabilities.shape[1] == 1 or self._is_multi_label:
            return SIGMOID
        if origin.kind in (SIGMOID, SOFTMAX):
            return origin.kind
        return SOFTMAX if sums_to_one(probabilities) else SIGMOID


def _exceeds_probabilities(low: float, high: float) -> bool:
    return low < -MAX_OVERSHOOT * high or high > 1 + MAX_OVERSHOOT


def _find_range(values: Tensor, allows_minus_infinity: bool = False) -> tuple[float, float]:
    """Return the least and the greatest value. Raises ``ValueError`` if they are not finite."""
    values = values.detach()
    if values.is_contiguous():
        extremes = torch.stack(values.aminmax())
    else:  # aminmax would make a copy
        extremes = torch.stack((values.amin(), values.amax()))
    low, high = extremes.tolist()
    if not low <= high < torch.inf or (low == -torch.inf and not allows_minus_infinity):
        raise ValueError(
            "The logits hold NaN or infinite values. Check the images and the weights, and for overflow in half "
            "precision."
        )
    return low, high


def recover_probabilities(values: Tensor, exited: LogitMap) -> LogitMap | None:
    """Recognise whole numbers that the step made of probabilities outside torch, such as bytes, which are no mask.

    Args:
        values: The whole numbers that the step returned.
        exited: What left torch on the way to them.

    Returns:
        The probabilities that they stand for, or ``None`` if they are a mask after all.

    Raises:
        Unreadable: They look like probabilities, but not like those that left torch.
    """
    if values.dtype == torch.bool or exited.kind not in (SIGMOID, SOFTMAX):
        return None
    if values.shape == exited.values.shape:
        for scale in _INTEGER_SCALES:
            rounding = 1.01 / scale
            has_same_top = abs(float(values.max()) / scale - float(exited.values.max())) <= rounding
            if has_same_top and (values.to(exited.values.device) / scale - exited.values).abs().max() <= rounding:
                return LogitMap(values / scale, exited.kind)
    if values.max() <= max(_MAX_PLAIN_LABEL, exited.channels):
        return None

    # Numbered instances have high values too, but theirs seldom change from one pixel to the next.
    is_inside = (values[..., 1:] > 0) & (values[..., :-1] > 0)
    changes = (is_inside & (values.diff() != 0)).sum()
    if changes > _MAX_SHARE_OF_LABEL_CHANGES * is_inside.sum():
        raise Unreadable("The step returns whole numbers that look like probabilities. Return them as floats.")
    return None
