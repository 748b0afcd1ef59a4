"""The paper's baselines, with its settings."""

import math
from functools import cache

import torch
from resplit import Method, scaled
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d

from lightning_compass import conformal_quantile


def split_cp(truth: Tensor, estimate: Tensor) -> Method:
    return scaled(truth, estimate, torch.ones_like(truth), torch.ones_like(truth))


def local(truth: Tensor, estimate: Tensor, train_truth: Tensor, train_estimate: Tensor) -> Method:
    """One random forest for the mean and one for the absolute deviation, both from the network's estimate."""

    def forest(target: Tensor) -> RandomForestRegressor:
        return RandomForestRegressor(1000, min_samples_leaf=100, random_state=0).fit(train_estimate[:, None], target)

    mean = forest(train_truth)
    deviation = _predict(forest((train_truth - _predict(mean, train_estimate)).abs()), estimate)
    return scaled(truth, _predict(mean, estimate), deviation, deviation)


def output_cqr(truth: Tensor, estimate: Tensor, train_truth: Tensor, train_estimate: Tensor) -> Method:
    @cache
    def quantile(level: float) -> Tensor:
        model = GradientBoostingRegressor(
            loss="quantile", alpha=level, n_estimators=50, min_samples_split=9, random_state=0
        )
        return _predict(model.fit(train_estimate[:, None], train_truth), estimate)

    return lambda calibration, test, alpha: cqr(truth, quantile(alpha / 2), quantile(1 - alpha / 2))(
        calibration, test, alpha
    )


def cqr(truth: Tensor, lower: Tensor, upper: Tensor) -> Method:
    scores = torch.maximum(lower - truth, truth - upper)

    def method(calibration: Tensor, test: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        margin = conformal_quantile(scores[calibration], alpha)
        return lower[test] - margin, upper[test] + margin

    return method


@torch.no_grad()
def e2e_cqr(truth: Tensor, triad: nn.Module, images: Tensor) -> Method:
    areas = torch.cat([(triad(batch) > 0).sum((2, 3)) for batch in images.split(16)]).double()
    return cqr(truth, areas[:, 0], areas[:, 2])


@torch.no_grad()
def feature_cp_oracle(truth: Tensor, unet: nn.Module, images: Tensor) -> Method:
    """The smallest L-infinity ball at ``model.1`` whose bounds cover the test cases themselves.

    The bounds come from interval bound propagation through the U-Net's last block, which is looser than the paper's
    linear relaxation.
    """
    up, residual = unet.model[2]
    norm, last = up.adn.N, residual.conv.unit0.conv
    centres = torch.cat([norm(up.conv(unet.model[:2](batch))) for batch in images.split(16)])
    ones = torch.ones(1, up.conv.in_channels, *(size // 2 for size in images.shape[2:]))
    reach = conv_transpose2d(ones, up.conv.weight.abs(), None, up.conv.stride, up.conv.padding, up.conv.output_padding)
    reach = reach * (norm.weight / (norm.running_var + norm.eps).sqrt()).abs()

    def areas(centre: Tensor, radius: float) -> Tensor:
        low, high = centre - radius * reach, centre + radius * reach
        low, high = torch.stack([up.adn.A(each) for each in (low, high, torch.zeros(()).clamp(low, high))]).aminmax(
            dim=0
        )
        middle, half = (low + high) / 2, (high - low) / 2
        middle, half = last(middle) + middle, conv2d(half, last.weight.abs(), padding=last.padding) + half
        return torch.stack([(middle - half > 0).sum((1, 2, 3)), (middle + half > 0).sum((1, 2, 3))])

    radii = (centres.abs().median() / reach.median() * 2 ** torch.linspace(-6, 3, 73)).tolist()
    lower, upper = torch.cat(
        [torch.stack([areas(part, r) for r in radii], -1) for part in centres.split(16)], 1
    ).double()
    is_covered = (lower <= truth[:, None]) & (truth[:, None] <= upper)

    def method(calibration: Tensor, test: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        is_short = is_covered[test].sum(0) < math.ceil((1 - alpha) * len(test) - 1e-9)
        column = min(int(is_short.sum()), len(radii) - 1)
        return lower[test, column], upper[test, column]

    return method


def _predict(model: RandomForestRegressor | GradientBoostingRegressor, estimate: Tensor) -> Tensor:
    return torch.from_numpy(model.predict(estimate[:, None]))
