"""The paper's algorithms as written: one case at a time, with full passes and bisection. It shares no code with the
package, and serves the tests as their answer and the speed benchmark as its baseline. For one sigmoid channel."""

import math

import torch
from torch import Tensor, nn


def summed_jacobian(net: nn.Module, layer: nn.Module, image: Tensor) -> Tensor:
    kept = []

    def keep(_: nn.Module, inputs: tuple, output: Tensor) -> Tensor:
        kept.append(output.detach().requires_grad_())
        return kept[0].clone()

    with layer.register_forward_hook(keep):
        soft_area = net(image[None]).sigmoid().sum()
    return torch.autograd.grad(soft_area, kept)[0][0].flatten(1).sum(1)


def principal_components(net: nn.Module, layer: nn.Module, images: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Algorithm 1: the components as rows, and their shares of the variance."""
    jacobians = torch.stack([summed_jacobian(net, layer, image) for image in images]).double()
    _, singular, rows = torch.linalg.svd(jacobians, full_matrices=False)
    return rows[:count].float(), singular[:count] ** 2 / singular.square().sum()


class Case:
    def __init__(self, net: nn.Module, layer: nn.Module, components: Tensor, image: Tensor) -> None:
        self.net, self.layer, self.image = net, layer, image
        projected = components.T @ components @ summed_jacobian(net, layer, image)
        self.direction = (projected / projected.norm()).view(-1, *[1] * (image.ndim - 1))

    @torch.no_grad()
    def area(self, step: float) -> int:
        with self.layer.register_forward_hook(lambda _, inputs, output: output + step * self.direction):
            return int((self.net(self.image[None]) > 0).sum())

    def score(self, truth: float, reach: float, tolerance: float) -> float:
        """Algorithm 5, until the bracket is within the relative ``tolerance``. Out of reach is infinity."""
        low, high = 0.0, reach
        while high - low > tolerance * high and high > 1e-6 * reach:
            middle = (low + high) / 2
            low, high = (low, middle) if self.area(-middle) <= truth <= self.area(middle) else (middle, high)
        return math.inf if high == reach else high
