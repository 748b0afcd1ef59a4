"""Density ratios between new data and the calibration cases (the paper's section 2.4)."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.forest import forest_of

FOLDS = 5
FEWEST_CASES = 20
# A default LightGBM memorises a few hundred cases, and its weights leave almost no effective sample.
_TREES = 60
_BOOSTING = {
    "objective": "binary",
    "num_leaves": 4,
    "learning_rate": 0.1,
    "min_data_in_leaf": 10,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}


@dataclass(frozen=True)
class ShiftReport:
    """What `CompassCallback.adapt` found.

    Attributes:
        effective_sample_size: How many equally weighted cases the weighted calibration is worth.
        auc: How well the weights tell new cases from calibration cases, from 0.5 (not at all) to 1 (no overlap).
        whole_range_share: The share of the new cases that outweigh the calibration and so get the whole range.
    """

    effective_sample_size: float
    auc: float
    whole_range_share: float


@dataclass
class Weighting:
    """The weights of the calibration cases, and what is needed to weigh a new case.

    ``kind`` is ``"latent"`` or ``"jacobian"`` (by ``classifiers``), ``"class"`` (by ``class_ratios``) or
    ``"function"``.
    """

    kind: str
    weights: Tensor
    classifiers: list[str] = field(default_factory=list)
    prior_odds: list[float] = field(default_factory=list)
    class_ratios: dict[str, float] = field(default_factory=dict)

    def of_features(self, features: Tensor, fingerprints: Tensor) -> Tensor:
        """Score each case with the classifier of its own fold, which has never seen it."""
        ratios = torch.empty(len(features), dtype=torch.float64)
        for fold, (classifier, prior) in enumerate(zip(self.classifiers, self.prior_odds, strict=True)):
            rows = fingerprints % len(self.classifiers) == fold
            if rows.any():
                log_odds = forest_of(classifier).predict(features[rows].double().numpy())
                ratios[rows] = torch.from_numpy(log_odds).exp() / prior
        return ratios

    def of_classes(self, classes: Sequence[str]) -> Tensor:
        """A class that calibration never saw outweighs everything, and so gets the whole range."""
        return torch.tensor([self.class_ratios.get(each, np.inf) for each in classes], dtype=torch.float64)


def classifier_weighting(
    kind: str, features: Tensor, fingerprints: Tensor, new_features: Tensor, new_fingerprints: Tensor
) -> Weighting:
    """Cross-fit small LightGBM classifiers that tell new cases from calibration cases.

    A case's fold follows from its image's fingerprint. A case met again in ``predict`` is therefore scored out of
    fold like the calibration cases, and neither order nor the number of processes matters.
    """
    import lightgbm

    if min(len(features), len(new_features)) < FEWEST_CASES:
        raise ValueError(
            f"Estimating weights takes at least {FEWEST_CASES} cases on each side, but there are {len(features)} "
            f"calibration cases and {len(new_features)} new ones. Bring more, or give Shift your own weights."
        )
    keys, order = torch.cat([fingerprints, new_fingerprints]).sort(stable=True)
    rows = torch.cat([features, new_features])[order].numpy()
    is_new = (order >= len(features)).numpy()
    weighting = Weighting(kind, torch.empty(0))
    for fold in range(FOLDS):
        seen = (keys % FOLDS != fold).numpy()
        if is_new[seen].all() or not is_new[seen].any():
            raise ValueError("One of the two sets is a few images repeated. Weights need distinct cases.")
        dataset = lightgbm.Dataset(rows[seen], is_new[seen], params=_BOOSTING)
        weighting.classifiers.append(lightgbm.train(_BOOSTING, dataset, _TREES).model_to_string())
        weighting.prior_odds.append(float(is_new[seen].sum() / (~is_new[seen]).sum()))
    weighting.weights = weighting.of_features(features, fingerprints)
    return weighting


def class_weighting(classes: Sequence[str], prevalences: Mapping[str, float]) -> Weighting:
    """Weigh each class by its prevalence in the new data over its share of the calibration cases.

    >>> class_weighting(["a", "a", "a", "b"], {"a": 1, "b": 3}).weights
    tensor([0.3333, 0.3333, 0.3333, 3.0000], dtype=torch.float64)
    """
    total = sum(prevalences.values())
    ratios = {name: prevalences.get(name, 0) * len(classes) / (total * n) for name, n in Counter(classes).items()}
    weighting = Weighting("class", torch.empty(0), class_ratios=ratios)
    weighting.weights = weighting.of_classes(classes)
    return weighting


def effective_sample_size(weights: Tensor) -> float:
    return float(weights.sum().square() / weights.square().sum()) if weights.any() else 0.0


def separation(weights: Tensor, new_weights: Tensor) -> float:
    """The area under the ROC curve: the chance that a new case outweighs a calibration case."""
    ordered = weights.sort().values
    below = torch.searchsorted(ordered, new_weights) + torch.searchsorted(ordered, new_weights, right=True)
    return float(below.double().mean() / (2 * len(weights)))
