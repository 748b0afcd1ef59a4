"""Where the weights for a shifted population come from."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_compass._wording import as_label
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.diagnostics import asked_sides
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.weights import (
    ShiftReport,
    Weighting,
    class_weighting,
    classifier_weighting,
    effective_sample_size,
    separation,
)


@dataclass(frozen=True)
class Shift:
    """How ``adapt`` weighs cases. ``"jacobian"`` and ``key`` must be set before calibration.

    Args:
        weights: ``"latent"`` or ``"jacobian"``: estimated from the layer's summed output, or its summed Jacobian.
            ``"class"``: from how often each value of ``key`` occurs in the new data. A mapping: the same, from
            these known prevalences. A function: it takes the cases' values of ``key`` (with no key, their latent
            features) and returns their density ratios.
        key: The batch key (an index, for tuple batches), or the table's column, that holds the class, or the
            function's input.
    """

    weights: Literal["latent", "jacobian", "class"] | dict[Any, float] | Callable[..., Any] = "latent"
    key: str | int | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("latent", "jacobian", "class", "function") or self.weights == "function":
            raise ValueError(
                f"weights={self.weights!r} is unknown. Use 'latent', 'jacobian', 'class', a mapping of classes to "
                "prevalences, or a function."
            )
        if self.kind == "class" and self.key is None:
            raise ValueError("Class weights need to know each case's class. Pass key='<batch key>' to Shift.")
        if isinstance(self.weights, Mapping):
            shares = list(self.weights.values())
            if not (all(0 <= share < math.inf for share in shares) and sum(shares) > 0):
                raise ValueError(f"The prevalences {self.weights} must be numbers of at least 0, and not all 0.")

    @property
    def prevalences(self) -> dict[str, float]:
        """Empty unless they were stated."""
        if not isinstance(self.weights, Mapping):
            return {}
        return {as_label(name): float(share) for name, share in self.weights.items()}

    @property
    def kind(self) -> str:
        return "function" if callable(self.weights) else "class" if isinstance(self.weights, Mapping) else self.weights


@dataclass
class NewCases:
    """What is known of unlabelled cases; the fields are those of `Calibration`."""

    groups: list[str]
    fingerprints: Tensor
    features: dict[str, Tensor]
    classes: list[str] | None


def check_stored(calibration: Calibration, shift: Shift) -> None:
    lacks_jacobian = shift.kind == "jacobian" and "jacobian" not in calibration.features
    lacks_key = shift.key is not None and shift.key != calibration.shift_key
    if lacks_jacobian or lacks_key:
        raise ValueError(
            f"The calibration did not keep the cases' {'Jacobians' if lacks_jacobian else repr(shift.key)}. Set "
            "this shift= before you calibrate, or use the default latent weights."
        )


def adapted(calibration: Calibration, shift: Shift, new: NewCases, alpha: Alpha, guarantee: Guarantee) -> Calibration:
    """The calibration, weighted for cases like ``new``."""
    if shift.kind == "function":
        weighting = Weighting("function", function_weights(shift, calibration))
    elif shift.kind == "class":
        weighting = class_weighting(calibration.classes or [], _prevalences(shift, new))
    else:
        old_rows, new_rows = calibration.features[shift.kind], new.features[shift.kind]
        weighting = classifier_weighting(shift.kind, old_rows, calibration.fingerprints, new_rows, new.fingerprints)
    if not weighting.weights.any():
        raise ValueError(
            "Every calibration case has weight 0: the two sets share nothing. Check the classes or weights."
        )
    reference = {kind: new.features[kind] for kind in NOVELTY_FEATURES if kind in new.features}
    calibration = replace(calibration, weighting=weighting, adapted_to=reference)
    weights = new_weights(weighting, shift, new)
    betas = torch.cat(
        [asked_sides(each, alpha) for each in calibration.betas(alpha, guarantee, new.groups, weights).values()], 1
    )
    report = ShiftReport(
        effective_sample_size(weighting.weights),
        separation(weighting.weights, weights),
        float(betas.isinf().any(1).double().mean()),
    )
    return replace(calibration, shift_report=report)


def new_weights(weighting: Weighting, shift: Shift, new: NewCases) -> Tensor:
    if weighting.kind == "function":
        return function_weights(shift, new)
    if weighting.kind != "class":
        return weighting.of_features(new.features[weighting.kind], new.fingerprints)
    if new.classes is None:
        # A case of unknown class is safe with the heaviest weight, and the mass of classes that calibration never saw.
        unseen = round(len(weighting.weights) - float(weighting.weights.sum()), 6)
        return torch.full((len(new.groups),), max(weighting.class_ratios.values()) + unseen, dtype=torch.float64)
    return weighting.of_classes(new.classes)


def function_weights(shift: Shift, cases: Calibration | NewCases) -> Tensor:
    assert callable(shift.weights)
    values = cases.features["latent"] if shift.key is None else cases.features.get("key", cases.classes)
    weights = torch.as_tensor(shift.weights(values), dtype=torch.float64).detach().cpu()
    if weights.shape != (len(cases.groups),) or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(
            f"The weight function must return one finite number of at least 0 for each of {len(cases.groups)} cases, "
            f"but gave shape {tuple(weights.shape)} with values such as {weights.flatten()[:3].tolist()}."
        )
    return weights


def check_same_function(calibration: Calibration, shift: Shift) -> None:
    """A function is not stored, so it must be handed back. It is known by the weights that it gives."""
    weighting = calibration.weighting
    if weighting is None or weighting.kind != "function":
        return
    if shift.kind != "function" or not torch.allclose(function_weights(shift, calibration), weighting.weights):
        raise ValueError(
            "The calibration was weighted by a function, and this is not the same one. Pass it as "
            "shift=Shift(function), or call adapt() again, or undo_adapt()."
        )


def _prevalences(shift: Shift, new: NewCases) -> Mapping[str, float]:
    if shift.prevalences:
        return shift.prevalences
    if new.classes is None:
        raise ValueError(f"The new cases have no {shift.key!r} to count. Add it, or give Shift the known prevalences.")
    return Counter(new.classes)
