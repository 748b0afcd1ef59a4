"""Estimating density ratios between new data and the calibration cases (the paper's section 2.4).

A case's weight is ``p_new(x) / p_calibration(x)``. For classes that is a ratio of shares (`weigh_by_class`). For
features it follows from a classifier that tells the two sets apart (`weigh_by_classifier`): by Bayes' rule, it is the
odds that the case is a new one, divided by the prior odds.

LightGBM trains the classifiers, which are stored as its text. A `Forest` evaluates them, since LightGBM trusts that
text, and a damaged file would crash the process.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

FOLDS = 5
"""The number of classifiers. Each is trained without one fold of the cases, and weighs that fold."""
_MIN_CASES = 20
"""The fewest cases in each set from which weights are estimated."""

# The trees are few and small. A default LightGBM memorises a few hundred cases, and its weights leave almost no
# effective sample.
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
    """How well the calibration cases can stand for a new population, as ``adapt`` found.

    ``adapt`` warns of poor overlap if the AUC is over 0.95, if over 5% of the new cases get the whole range, or if the
    effective sample size is under twice `cases_needed`. Then label some new cases, and calibrate on those.

    Attributes:
        effective_sample_size: How many equally weighted cases the weighted calibration is worth. For the weights ``w``
            it is ``sum(w) ** 2 / sum(w ** 2)``.
        auc: How well the weights tell new cases from calibration cases, from 0.5 (not at all) to 1 (no overlap).
        whole_range_share: The share of the new cases that outweigh the calibration and so get the whole range.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Shift
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 48 - side))
        >>> masks = [square(side) for side in range(5, 45)]
        >>> calibrator = Calibrator(shift=Shift("class", key="site"))
        >>> _ = calibrator.calibrate(masks, [mask.sum() + 7 for mask in masks], {"site": ["north", "south"] * 20})
        >>> calibrator.adapt(masks[:5], {"site": ["north"] * 5})
        ShiftReport(effective_sample_size=20.0, auc=0.75, whole_range_share=0.0)
    """

    effective_sample_size: float
    auc: float
    whole_range_share: float


@dataclass
class Weighting:
    """The weights of the calibration cases, and what is needed to weigh a new case. It is part of the stored format.

    Attributes:
        kind: ``"latent"``, ``"jacobian"``, ``"class"`` or ``"function"``, as in `Shift.kind`.
        weights: Each calibration case's density ratio.
        classifiers: For the first two kinds, each fold's LightGBM model as text.
        prior_odds: For each of those, the ratio of new cases to calibration cases among those that trained it.
        class_ratios: For the kind ``"class"``, the weight of each class.
    """

    kind: str
    weights: Tensor
    classifiers: list[str] = field(default_factory=list)
    prior_odds: list[float] = field(default_factory=list)
    class_ratios: dict[str, float] = field(default_factory=dict)

    def weigh_features(self, features: Tensor, fingerprints: Tensor) -> Tensor:
        """Weigh each case with the classifier of its own fold, which has never seen it."""
        ratios = torch.empty(len(features), dtype=torch.float64)
        for fold, (classifier, prior_odds) in enumerate(zip(self.classifiers, self.prior_odds, strict=True)):
            is_in_fold = fingerprints % len(self.classifiers) == fold
            if is_in_fold.any():
                log_odds = parse_forest(classifier).predict(features[is_in_fold].double().numpy())
                ratios[is_in_fold] = torch.from_numpy(log_odds).exp() / prior_odds
        return ratios

    def weigh_classes(self, classes: Sequence[str]) -> Tensor:
        """Weigh each case by its class. One that calibration never saw outweighs all, and so gets the whole range."""
        return torch.tensor([self.class_ratios.get(name, np.inf) for name in classes], dtype=torch.float64)


def weigh_by_class(classes: Sequence[str], prevalences: Mapping[str, float]) -> Weighting:
    """Weigh each class by its prevalence in the new data over its share of the calibration cases.

    Args:
        classes: The class of each calibration case.
        prevalences: How common each class is in the new data, up to a common factor.

    >>> weigh_by_class(["a", "a", "a", "b"], {"a": 1, "b": 3}).weights
    tensor([0.3333, 0.3333, 0.3333, 3.0000], dtype=torch.float64)
    """
    total = sum(prevalences.values())
    ratios = {}
    for name, count in Counter(classes).items():
        ratios[name] = prevalences.get(name, 0) * len(classes) / (total * count)
    weighting = Weighting("class", torch.empty(0), class_ratios=ratios)
    weighting.weights = weighting.weigh_classes(classes)
    return weighting


def weigh_by_classifier(
    kind: str, features: Tensor, fingerprints: Tensor, new_features: Tensor, new_fingerprints: Tensor
) -> Weighting:
    """Cross-fit small LightGBM classifiers that tell new cases from calibration cases, and weigh the latter.

    A case's fold follows from its image's fingerprint. A case met again in ``predict`` is therefore weighed out of
    fold like the calibration cases, and neither order nor the number of processes matters.

    Args:
        kind: The kind of the features, ``"latent"`` or ``"jacobian"``.
        features: Those of the calibration cases, ``(n, features)``.
        fingerprints: Their codes, ``(n,)``.
        new_features: Those of the new cases, ``(m, features)``.
        new_fingerprints: Their codes, ``(m,)``.
    """
    import lightgbm

    if min(len(features), len(new_features)) < _MIN_CASES:
        raise ValueError(
            f"Estimating weights takes at least {_MIN_CASES} cases on each side, but there are {len(features)} "
            f"calibration cases and {len(new_features)} new ones. Bring more, or give Shift your own weights."
        )
    sorted_fingerprints, order = torch.cat([fingerprints, new_fingerprints]).sort(stable=True)
    rows = torch.cat([features, new_features])[order].numpy()
    is_new = (order >= len(features)).numpy()
    weighting = Weighting(kind, torch.empty(0))
    for fold in range(FOLDS):
        is_training = (sorted_fingerprints % FOLDS != fold).numpy()
        labels = is_new[is_training]
        if labels.all() or not labels.any():
            raise ValueError("One of the two sets is a few images repeated. Weights need distinct cases.")
        dataset = lightgbm.Dataset(rows[is_training], labels, params=_BOOSTING)
        weighting.classifiers.append(lightgbm.train(_BOOSTING, dataset, _TREES).model_to_string())
        weighting.prior_odds.append(float(labels.sum() / (~labels).sum()))
    weighting.weights = weighting.weigh_features(features, fingerprints)
    return weighting


def compute_effective_sample_size(weights: Tensor) -> float:
    """Compute how many equally weighted cases these are worth: ``sum(w) ** 2 / sum(w ** 2)``.

    >>> compute_effective_sample_size(torch.tensor([2.0, 2.0, 0.0]))
    2.0
    """
    if not weights.any():
        return 0.0
    return float(weights.sum().square() / weights.square().sum())


def compute_auc(weights: Tensor, new_weights: Tensor) -> float:
    """Compute the area under the ROC curve: the chance that a new case outweighs a calibration case. Ties count half.

    >>> compute_auc(torch.tensor([1.0, 2.0]), torch.tensor([2.0]))
    0.75
    """
    ordered = weights.sort().values
    lighter_counts = torch.searchsorted(ordered, new_weights)
    no_heavier_counts = torch.searchsorted(ordered, new_weights, right=True)
    return float((lighter_counts + no_heavier_counts).double().mean() / (2 * len(weights)))


@dataclass(frozen=True)
class Forest:
    """The decision trees of a LightGBM model, padded to one size. Node 0 is each tree's root.

    Attributes:
        features: The index of the feature that each node tests, ``(trees, nodes)``.
        thresholds: The value above which a row goes right, ``(trees, nodes)``.
        children: Each node's left and right child, ``(trees, nodes, 2)``. A negative ``c`` stands for the leaf ``~c``.
        leaves: The value of each leaf, ``(trees, leaves)``.
    """

    features: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    leaves: np.ndarray

    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Compute the log odds of each of the ``(rows, features)``, which is the sum of its leaves over the trees."""
        trees = np.arange(len(self.leaves))
        nodes = np.zeros((len(rows), len(trees)), dtype=int)  # where each row stands in each tree
        while (nodes >= 0).any():
            inner = nodes.clip(min=0)  # a row that has reached its leaf is tested at the root, and stays
            goes_right = np.take_along_axis(rows, self.features[trees, inner], 1) > self.thresholds[trees, inner]
            nodes = np.where(nodes >= 0, self.children[trees, inner, goes_right.astype(int)], nodes)
        # ``cumsum`` adds the trees one by one, as LightGBM does. ``sum`` has another order, and so other roundings.
        return self.leaves[trees, ~nodes].cumsum(1)[:, -1]


@lru_cache(maxsize=20)
def parse_forest(text: str) -> Forest:
    """Parse the text of a LightGBM model.

    Raises:
        ValueError: Some path through a tree does not end in a finite leaf, or the text is damaged.
        KeyError: A tree lacks one of its lines.
    """
    blocks = text.split("end of trees")[0].split("\nTree=")[1:]
    trees = [_parse_assignments(block) for block in blocks]
    size = max(len(tree["leaf_value"].split()) for tree in trees)
    forest = Forest(
        features=np.zeros((len(trees), size), dtype=int),
        thresholds=np.zeros((len(trees), size)),
        children=np.full((len(trees), size, 2), -1),
        leaves=np.zeros((len(trees), size)),
    )
    for index, tree in enumerate(trees):
        leaf_values = np.array(tree["leaf_value"].split(), dtype=float)
        forest.leaves[index, : len(leaf_values)] = leaf_values
        split_count = len(leaf_values) - 1
        if split_count:
            forest.features[index, :split_count] = tree["split_feature"].split()
            forest.thresholds[index, :split_count] = tree["threshold"].split()
            children = np.array([tree["left_child"].split(), tree["right_child"].split()], int)
            forest.children[index, :split_count] = children.T
    _check_forest(forest)
    return forest


def _parse_assignments(block: str) -> dict[str, str]:
    """Parse the ``key=value`` lines of one tree."""
    return dict(line.split("=", 1) for line in block.splitlines() if "=" in line)


def _check_forest(forest: Forest) -> None:
    """Refuse a forest in which `Forest.predict` could loop for ever, leave its tree, or give NaN."""
    children = forest.children
    size = children.shape[1]
    is_leaf_or_later_node = (children < 0) | (children > np.arange(size)[:, None])
    is_in_tree = (children < size) & (~children < size)
    if not (is_leaf_or_later_node & is_in_tree).all() or forest.features.min() < 0:
        raise ValueError("a tree has a branch that leads nowhere")
    if not np.isfinite(forest.leaves).all() or np.isnan(forest.thresholds).any():
        raise ValueError("a tree holds NaN")
