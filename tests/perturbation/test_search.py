import pytest
import torch

from lightning_compass.measure.responses.search import find_smallest_step, round_down_to_lattice

SHAPES = {
    "line": lambda step: step,
    "cubic": lambda step: step**3,
    "saturating": lambda step: step.asinh(),
    "stairs": lambda step: (7 * step).floor(),
}


@pytest.mark.parametrize("slope", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_search_finds_the_first_step_that_arrives(shape, slope):
    roots = torch.randn(200, dtype=torch.float64) * torch.randn(200).exp()
    goal, passes = SHAPES[shape](slope * roots), []
    side = goal.sign()

    def shortfall(steps):
        passes.append(1)
        short = side * (goal - SHAPES[shape](slope * steps))
        return short, short <= 0

    found = find_smallest_step(shortfall, goal.abs(), side, scale=0.7)
    assert len(passes) <= (6 if shape == "line" else 45)
    before = round_down_to_lattice((found * (1 - 1e-9)), 0.7)
    assert shortfall(slope * side * found)[1].all()
    assert not shortfall(slope * side * before)[1][side != 0].any()


def test_a_case_that_never_arrives_scores_infinity():
    goal = torch.tensor([0.5, 2.0], dtype=torch.float64)
    found = find_smallest_step(lambda steps: (goal - steps.tanh(), goal <= steps.tanh()), goal, goal.sign(), scale=1.0)
    assert found.tolist() == pytest.approx([float(goal[0].atanh()), float("inf")], rel=2**-8)
