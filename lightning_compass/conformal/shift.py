"""Adapting a calibration to a population that has shifted, such as another clinic's mix of cases.

Under a shift, a calibration case should count by how much more common its kind is among the new cases: by its density
ratio. A `Shift` says where those weights come from. Start at `adapt_calibration`, which weighs the calibration cases.
`weigh_new_cases` weighs each new one, and `weighted_quantile` gives it its beta. `weights.py` estimates the ratios.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_compass._wording import as_label
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.quantiles import Alpha, drop_open_side
from lightning_compass.conformal.weights import (
    ShiftReport,
    Weighting,
    compute_auc,
    compute_effective_sample_size,
    weigh_by_class,
    weigh_by_classifier,
)


@dataclass(frozen=True)
class Shift:
    """How ``adapt`` weighs the calibration cases, so that they stand for a new population.

    A case's weight is its density ratio: how much more common its kind is among the new cases than among the
    calibration's. The guarantee is approximate when weights are estimated. It is exact only with the true ratios, and
    only if the mix of images has changed while the right mask for a given image has not.

    Set ``"jacobian"`` and ``key`` before calibration, which has to keep those values. Weights are saved with the
    calibration, but a function of yours is not: give the same ``Shift`` again when you load it.

    Args:
        weights: Where the weights come from.

            - ``"latent"``: a classifier estimates them from the layer's output, summed over space. At the logits it
              uses their sums, the estimates, and the image's mean and spread. It needs 20 cases in each set.
            - ``"jacobian"``: the same, from the summed Jacobians. It needs a layer, and a backward pass for each batch.
            - ``"class"``: from how often each value of ``key`` occurs in the new data.
            - A mapping from the values of ``key`` to their known prevalences. A new case without the key gets the
              largest weight, plus the mass of the classes that calibration never saw.
            - A function that takes the cases' values of ``key``, or with no key their latent features, and returns
              their density ratios.
        key: The batch key (an index, for tuple batches), or the table's column, that holds the class or the function's
            input.

    Raises:
        ValueError: The weights are of an unknown kind, classes have no ``key``, or the prevalences are negative, not
            finite or all 0.

    Examples:
        Half of the calibration cases are cancers, against 80% of the new population.

        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Shift
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 48 - side))
        >>> masks = [square(side) for side in range(5, 45)]
        >>> calibrator = Calibrator(shift=Shift({"polyp": 0.2, "cancer": 0.8}, key="diagnosis"))
        >>> _ = calibrator.calibrate(masks, [mask.sum() + 7 for mask in masks], {"diagnosis": ["polyp", "cancer"] * 20})
        >>> report = calibrator.adapt(masks[:5], {"diagnosis": ["polyp"] + ["cancer"] * 4})
        >>> round(report.effective_sample_size)
        29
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
            are_valid = all(0 <= share < math.inf for share in shares)
            if not are_valid or sum(shares) == 0:
                raise ValueError(f"The prevalences {self.weights} must be numbers of at least 0, and not all 0.")

    @property
    def prevalences(self) -> dict[str, float]:
        """The known prevalence of each class, if ``weights`` is a mapping. Otherwise it is empty."""
        if not isinstance(self.weights, Mapping):
            return {}
        return {as_label(name): float(share) for name, share in self.weights.items()}

    @property
    def kind(self) -> str:
        """The kind of weights: ``"latent"``, ``"jacobian"``, ``"class"`` (for a mapping too) or ``"function"``."""
        if callable(self.weights):
            return "function"
        if isinstance(self.weights, Mapping):
            return "class"
        return self.weights


@dataclass
class NewCases:
    """What unlabelled cases are weighed by. The fields mean what those of `Calibration` do."""

    groups: list[str]
    fingerprints: Tensor
    features: dict[str, Tensor]
    classes: list[str] | None


def check_shift_inputs_kept(calibration: Calibration, shift: Shift) -> None:
    """Refuse a `Shift` that needs values which the calibration did not keep of its cases."""
    if shift.kind == "jacobian" and "jacobian" not in calibration.features:
        lacking = "Jacobians"
    elif shift.key is not None and shift.key != calibration.shift_key:
        lacking = repr(shift.key)
    else:
        return
    raise ValueError(
        f"The calibration did not keep the cases' {lacking}. Set this shift= before you calibrate, or use the default "
        "latent weights."
    )


def adapt_calibration(
    calibration: Calibration, shift: Shift, new: NewCases, alpha: Alpha, guarantee: Guarantee
) -> Calibration:
    """Return a copy of the calibration that is weighted for cases like ``new``, with its `ShiftReport`.

    The weights do not depend on ``alpha`` or ``guarantee``. Those serve only the report.
    """
    weighting = _weigh_calibration(calibration, shift, new)
    if not weighting.weights.any():
        raise ValueError(
            "Every calibration case has weight 0: the two sets share nothing. Check the classes or weights."
        )
    adapted_to = {kind: new.features[kind] for kind in NOVELTY_FEATURES if kind in new.features}
    calibration = replace(calibration, weighting=weighting, adapted_to=adapted_to)

    new_weights = weigh_new_cases(weighting, shift, new)
    betas_by_metric = calibration.compute_betas(alpha, guarantee, new.groups, new_weights)
    all_betas = torch.cat([drop_open_side(betas, alpha) for betas in betas_by_metric.values()], dim=1)
    report = ShiftReport(
        effective_sample_size=compute_effective_sample_size(weighting.weights),
        auc=compute_auc(weighting.weights, new_weights),
        whole_range_share=float(all_betas.isinf().any(1).double().mean()),
    )
    return replace(calibration, shift_report=report)


def _weigh_calibration(calibration: Calibration, shift: Shift, new: NewCases) -> Weighting:
    kind = shift.kind
    if kind == "function":
        return Weighting(kind, _call_weight_function(shift, calibration))
    if kind == "class":
        return weigh_by_class(calibration.classes or [], _find_prevalences(shift, new))
    return weigh_by_classifier(
        kind, calibration.features[kind], calibration.fingerprints, new.features[kind], new.fingerprints
    )


def weigh_new_cases(weighting: Weighting, shift: Shift, new: NewCases) -> Tensor:
    """Compute each new case's weight, in the way that gave the calibration cases theirs."""
    if weighting.kind == "function":
        return _call_weight_function(shift, new)
    if weighting.kind != "class":
        return weighting.weigh_features(new.features[weighting.kind], new.fingerprints)
    if new.classes is not None:
        return weighting.weigh_classes(new.classes)
    # A case of unknown class is safe with the heaviest weight, and the mass of classes that calibration never saw.
    # With no such classes, the calibration's weights add up to the number of its cases.
    unseen_mass = round(len(weighting.weights) - float(weighting.weights.sum()), 6)
    safe_weight = max(weighting.class_ratios.values()) + unseen_mass
    return torch.full((len(new.groups),), safe_weight, dtype=torch.float64)


def _call_weight_function(shift: Shift, cases: Calibration | NewCases) -> Tensor:
    """Call the user's function on the cases' values of the key, or on their latent features, and check its result."""
    assert callable(shift.weights)
    values = cases.features["latent"] if shift.key is None else cases.features.get("key", cases.classes)
    weights = torch.as_tensor(shift.weights(values), dtype=torch.float64).detach().cpu()
    is_valid = weights.isfinite() & (weights >= 0)
    if weights.shape != (len(cases.groups),) or not is_valid.all():
        raise ValueError(
            f"The weight function must return one finite number of at least 0 for each of {len(cases.groups)} cases, "
            f"but gave shape {tuple(weights.shape)} with values such as {weights.flatten()[:3].tolist()}."
        )
    return weights


def check_same_function(calibration: Calibration, shift: Shift) -> None:
    """Refuse another weight function than the one that the calibration was adapted with.

    A function is not stored, so it must be handed back. It is known by the weights that it gives.
    """
    weighting = calibration.weighting
    if weighting is None or weighting.kind != "function":
        return
    if shift.kind != "function" or not torch.allclose(_call_weight_function(shift, calibration), weighting.weights):
        raise ValueError(
            "The calibration was weighted by a function, and this is not the same one. Pass it as "
            "shift=Shift(function), or call adapt() again, or undo_adapt()."
        )


def _find_prevalences(shift: Shift, new: NewCases) -> Mapping[str, float]:
    """Return the classes' stated prevalences, or else their counts among the new cases."""
    if shift.prevalences:
        return shift.prevalences
    if new.classes is None:
        raise ValueError(f"The new cases have no {shift.key!r} to count. Add it, or give Shift the known prevalences.")
    return Counter(new.classes)
