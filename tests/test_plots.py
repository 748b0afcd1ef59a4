from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from matplotlib import pyplot
from scipy.stats import binomtest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import CALIBRATION, NEW, Model, calibrated, lesions, loader, logged_in_test, stacked, trainer

from lightning_compass import Area, Evaluation, Guarantee, Interval, Scores, plots


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    pyplot.close("all")


def interval_of(estimate, lower, upper, unit="px"):
    return Interval(*(torch.tensor(each, dtype=torch.float64) for each in (estimate, lower, upper)), unit, 0.1)


def cone(*shape):
    """Logits that are positive within 10 pixels of the centre."""
    axes = torch.meshgrid(*(torch.arange(size) - size / 2 + 0.37 for size in shape), indexing="ij")
    return 10 - torch.stack(axes).norm(dim=0)[None, None]


def enclosed(contour):
    x, y = contour.get_paths()[0].vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize(("unit", "pixel"), [("px", 1), ("mm²", 0.25)])
def test_the_contours_have_the_sizes_of_the_bounds(unit, pixel):
    logits = cone(40, 40)
    sizes = [int((logits > 0).sum()), 200, 500]
    interval = interval_of(*([pixel * each] for each in sizes), unit)
    (ax,) = plots.plot_case(logits, logits, interval, masks=logits > 1).axes
    assert [enclosed(each) for each in ax.collections] == pytest.approx([*sizes, int((logits > 1).sum())], abs=1)
    assert "number, not the outline" in ax.get_xlabel()


def test_a_volume_shows_its_largest_slice_or_the_chosen_one():
    logits = cone(30, 30, 24)
    interval = interval_of([int((logits > 0).sum())], [3000], [5000], "voxels")
    assert plots.plot_case(logits, logits, interval).axes[0].get_title().endswith("slice 12")
    assert plots.plot_case(logits, logits, interval, slice_index=5).axes[0].get_title().endswith("slice 5")


def test_logits_of_another_case_are_refused():
    with pytest.raises(ValueError, match="not the estimate"):
        plots.plot_case(cone(40, 40), cone(40, 40), interval_of([10], [5], [20]), metric=Area())


EVALUATION = Evaluation(
    interval_of([2, 2, 6, 6], [1, 1, 4, 4], [3, 3, 8, 10]), torch.tensor([3, 0, 9, 5.0]), list("aabb")
)


def test_misses_are_marked_in_order_of_the_truth():
    covered, missed = plots.plot_intervals(EVALUATION).axes[0].lines
    assert (covered.get_xydata().tolist(), missed.get_xydata().tolist()) == ([[1, 3], [2, 5]], [[0, 0], [3, 9]])


def test_the_error_bars_are_wilsons():
    points, _, (bars,) = plots.plot_coverage(EVALUATION, "group").axes[0].containers[0]
    assert list(points.get_ydata()) == [0.5, 0.5]
    assert bars.get_segments()[0][:, 1] == pytest.approx(binomtest(1, 2).proportion_ci(method="wilson"), abs=1e-4)
    assert list(plots.plot_width(EVALUATION, "group").axes[0].containers[0][0].get_ydata()) == [2, 5]


def test_the_slope_is_the_power_law():
    residual = torch.arange(0.0, 50, dtype=torch.float64)
    figure = plots.plot_scores(Scores(0 * residual, residual, 0 * residual, residual**0.4, "px"))
    assert figure.axes[0].lines[1].get_label() == "slope 0.40"


@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
@pytest.mark.parametrize("alpha", [0.1, 0.001, (None, 0.1)])
def test_every_plot_draws_on_the_given_axes(alpha):
    model = Model().eval()
    compass = calibrated(model, layer="auto", alpha=alpha)
    logged_in_test(compass, model)
    evaluation = compass.evaluation["area"]
    drawings = {
        "plot_case": (stacked(NEW), model(stacked(NEW)), evaluation.interval, 3),
        "plot_intervals": (evaluation,),
        "plot_coverage": (evaluation,),
        "plot_width": (evaluation,),
        "plot_bland_altman": (evaluation,),
        "plot_coverage_curve": (evaluation,),
        "plot_responses": (compass.sweep(model, loader(NEW))["area"],),
        "plot_explained_variance": (compass.ranking,),
        "plot_scores": (compass.scores["area"],),
    }
    assert set(drawings) == set(plots.__all__)
    for name, arguments in drawings.items():
        figure, (other, ax) = pyplot.subplots(2)
        assert getattr(plots, name)(*arguments, ax=ax) is figure
        assert (other.has_data(), ax.has_data()) == (False, True)
        figure.canvas.draw()


def test_the_bland_altman_plot_has_each_case_and_the_three_lines():
    interval = interval_of([11, 22, 33], [9, 21, 25], [13, 25, 35], unit="$ per $")
    ax = plots.plot_bland_altman(Evaluation(interval, torch.tensor([10.0, 20, 30], dtype=torch.float64))).axes[0]
    _, covered, missed, *levels = ax.lines
    assert covered.get_xydata().tolist() == [[10.5, 1], [31.5, 3]]
    assert missed.get_xydata().tolist() == [[21, 2]]
    assert [line.get_ydata()[0] for line in levels] == pytest.approx([2, 0.04, 3.96])
    ax.figure.canvas.draw()


def test_the_coverage_curve_is_the_evaluations():
    evaluation = Evaluation(interval_of([1], [0], [2]), torch.ones(1))
    with pytest.raises(ValueError, match="no coverage at other values of alpha"):
        plots.plot_coverage_curve(evaluation)
    evaluation.coverage_curve = [(0.5, 0.25), (0.75, 1.0)]
    assert plots.plot_coverage_curve(evaluation).axes[0].lines[1].get_xydata().tolist() == [[50, 25], [75, 100]]


def test_test_sends_figures_to_the_loggers_that_take_them():
    model, board, table = Model(), TensorBoardLogger("board"), CSVLogger("table")
    compass = calibrated(model, CALIBRATION + lesions(20, seed=6), guarantee=Guarantee(size_bins=[80]))
    pyplot.close("all")  # those that the examples in docstrings have left
    trainer(compass, logger=[board, table]).test(model, loader(NEW), verbose=False)
    tags = EventAccumulator(board.log_dir).Reload().Tags()
    names = ("intervals", "coverage_by_size", "width_by_size", "coverage_by_group", "width_by_group")
    assert set(tags["images"]) == {f"compass/area/{name}" for name in names}
    assert "compass/area/coverage/size_from_80" in tags["scalars"]
    assert "compass/area/coverage" in Path(table.log_dir, "metrics.csv").read_text()
    assert not pyplot.get_fignums()


def test_cases_with_no_estimate_have_a_bin_of_their_own():
    estimate = [*range(10), np.nan, np.nan]
    evaluation = Evaluation(interval_of(estimate, [0] * 12, [20] * 12), torch.ones(12))
    labels = [each.get_text() for each in plots.plot_coverage(evaluation).axes[0].get_xticklabels()]
    assert (len(labels), labels[-1]) == (6, "no estimate (n=2)")
