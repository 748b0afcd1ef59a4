"""Our runs draw random numbers of their own, and leave the user's streams alone."""

import random
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from stepping import (
    Stepping,
)
from toys import (
    CALIBRATION,
    Model,
    calibrated,
    loader,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass.model import host as steps_model
from lightning_compass.model.tracing.sandbox import Sandbox
from lightning_compass.model.tracing.watching import KnownNetworks


@pytest.mark.parametrize("draw", [lambda: float(torch.rand(())), np.random.rand, random.random])
def test_our_draws_move_on_and_leave_the_users_streams_alone(draw):
    def seeded():
        for seed in (torch.manual_seed, np.random.seed, random.seed):
            seed(3)

    draws = []
    model = Stepping(lambda m, x, b: m(x + 0.01 * (draws.append(draw()) or draws[-1])))
    model.validation_step = lambda batch, batch_idx: None
    seeded()
    trainer().validate(model, loader(CALIBRATION, 1), verbose=False)
    expected = draw()
    seeded()
    calibrated(model, batch_size=1)
    assert draw() == expected
    assert len(set(draws)) == len(draws) == len(CALIBRATION)


def test_each_sample_of_a_random_network_is_drawn():
    class Sampling(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = trained_net()

        def forward(self, image):
            return self.inner(image) + 2 * torch.randn(len(image), 1, 1, 1)

    def error(samples):
        model = Stepping(lambda m, x, b: torch.stack([m(x) for _ in range(samples)]).mean(0) > 0)
        model.net, model.validation_step = Sampling(), lambda batch, batch_idx: model(batch["image"])
        with tolerating():
            return (calibrated(model).scores["area"].estimate - steady).abs().mean()

    steady = calibrated(Model()).scores["area"].estimate
    assert error(16) < error(1) / 2


class TwoGpus:
    """Stands for ``torch.cuda``. Each stream's state is its count of draws, and the first GPU is the current one."""

    def __init__(self):
        self.states, self.current = [10, 20], 0

    def is_initialized(self):
        return True

    def current_device(self):
        return self.current

    def get_rng_state(self, device):
        return torch.tensor(self.states[device.index])

    def set_rng_state(self, state, device):
        self.states[device.index] = int(state)

    def manual_seed(self, seed):
        self.states[self.current] = seed

    @contextmanager
    def device(self, device):
        before, self.current = self.current, device.index
        yield
        self.current = before


def test_the_stream_of_the_modules_own_device_is_seeded_watched_and_given_back(monkeypatch):
    gpus, module, seen = TwoGpus(), torch.nn.Identity(), []
    module.device = torch.device("cuda", 1)
    sandbox = Sandbox(steps_model.Model(module), KnownNetworks(module, ()))

    def draw():
        seen.append(list(gpus.states))
        gpus.states[1] += 1

    with monkeypatch.context() as patches:
        patches.setattr(torch, "cuda", gpus)
        sandbox.run(draw, 7)
    assert (seen, gpus.states, sandbox.has_drawn) == ([[7, 7]], [10, 20], True)
