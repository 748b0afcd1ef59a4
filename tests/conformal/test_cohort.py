"""The mean of a cohort."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_compass import CompassWarning, Interval, Scores, cohort_mean


def mean_of(truth, old, new, unit="mL", **options):
    truth, old, new = (torch.tensor(each, dtype=torch.float64) for each in (truth, old, new))
    return cohort_mean(Scores(old, truth, 0 * old, 0 * old, "mL"), Interval(new, new, new, unit), **options)


def skewed(random, count):
    truth = random.lognormal(0, 0.7, count)
    return truth, 0.8 * truth * random.lognormal(0, 0.2, count)


def test_it_covers_a_skewed_mean_that_the_estimates_miss():
    random, found = np.random.default_rng(0), []
    for _ in range(400):
        (truth, old), new = skewed(random, 50), skewed(random, 300)[1]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mean = mean_of(truth, old, new)
        plain_width = 2 * stats.t.ppf(0.95, 49) * stats.sem(truth)
        found.append([float(mean.covers(np.exp(0.245))), float(mean.width) / plain_width, len(caught)])
    coverage, width, warned = np.mean(found, 0)
    assert warned < 0.03  # so long a tail now and then gives an error that dwarfs the others
    assert 0.87 < coverage < 0.94
    assert width < 0.7


def test_it_agrees_with_ppi_python():
    ppi = pytest.importorskip("ppi_py")
    random = np.random.default_rng(1)
    (truth, old), new = skewed(random, 1500), skewed(random, 4000)[1]
    mean, (lower, upper) = mean_of(truth, old, new), ppi.ppi_mean_ci(truth, old, new, alpha=0.1)
    assert float(mean.estimate) == pytest.approx(ppi.ppi_mean_pointestimate(truth, old, new).item(), rel=1e-6)
    assert 1 <= float(mean.width) / (upper - lower).item() < 1.08  # its interval is normal, and these errors skewed


def test_useless_estimates_leave_the_labels_own_interval():
    truth = np.random.default_rng(2).normal(size=200)
    mean = mean_of(truth, -truth, [5.0, 7.0, np.nan], alpha=0.2)
    assert float(mean.estimate) == pytest.approx(truth.mean())
    assert float(mean.width) == pytest.approx(np.ptp(stats.t.interval(0.8, 199, scale=stats.sem(truth))), rel=0.05)
    assert mean_of(truth[::-1].copy(), -truth[::-1], [5.0, 7.0], alpha=0.2).width == pytest.approx(mean.width)


def test_bad_input():
    values = np.arange(30.0)
    with pytest.raises(ValueError, match="in mL and the intervals in px"):
        mean_of(values, values, values, "px")
    with pytest.raises(ValueError, match="at least 5 labelled"):
        mean_of(values[:3], values[:3], values)
    with pytest.warns(CompassWarning, match="rests on 10 labelled"):
        mean_of(values[:10], values[:10], values)
    with pytest.warns(CompassWarning, match="All but 0 labelled"):
        assert mean_of(0 * values, 0 * values, 0 * values).width == 0


def warnings_about(share, gross, draws=60):
    """For each draw, whether it was warned of. ``gross`` multiplies that share of estimates."""
    random, found = np.random.default_rng(3), []
    for _ in range(draws):
        truth = 100 * random.lognormal(0, 0.3, 1050)
        estimate = (truth + random.normal(0, 3, 1050)) * np.where(random.random(1050) < share, gross, 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mean_of(truth[:50], estimate[:50], estimate[50:])
        found.append(any("unreliable" in str(each.message) for each in caught))
    return np.array(found)


@pytest.mark.parametrize("gross", [0, 4])
def test_a_few_gross_errors_are_told_whether_or_not_a_labelled_case_has_one(gross):
    assert warnings_about(0.02, gross).mean() > 0.85  # a third of the labelled sets have none


def test_ordinary_errors_are_not():
    assert not warnings_about(0, 1).any()
