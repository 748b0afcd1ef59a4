import pytest
import torch
from torchmetrics import Metric

from lightning_compass import Coverage, IntervalScore, Width


def test_coverage_and_width_average_over_cases_and_not_batches():
    lower, truth = torch.randint(0, 4, (2, 50)).double()
    upper, coverage, width = lower + torch.randint(0, 3, (50,)), Coverage(), Width()
    for rows in torch.arange(50).split([1, 9, 40]):
        coverage.update(lower[rows], upper[rows], truth[rows])
        width.update(lower[rows], upper[rows])
    assert isinstance(coverage, Metric)
    assert (
        coverage.compute()
        == sum(a <= t <= b for a, t, b in zip(*(x.tolist() for x in (lower, truth, upper)), strict=True)) / 50
    )
    assert width.compute() == pytest.approx(float((upper - lower).mean()))


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="same shape"):
        Coverage().update(torch.zeros(3), torch.ones(3), torch.ones(3, 1))


@pytest.mark.parametrize(
    ("alpha", "expected"), [(0.2, (2 + 12 + 32) / 3), ((0.1, 0.5), (2 + 12 + 8) / 3), ((None, 0.5), 4)]
)
def test_the_interval_score_charges_each_side_its_own_rate(alpha, expected):
    lower, upper, truth = torch.zeros(3), torch.full((3,), 2.0), torch.tensor([1.0, -1, 5])
    assert float(IntervalScore(alpha)(lower, upper, truth)) == pytest.approx(expected)
