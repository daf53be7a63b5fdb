"""The numerical parts, against other libraries and dense algebra."""

import numpy as np
import pytest
from scipy import signal

from flowjump.plants.identification.lags import Held, Lag
from flowjump.plants.identification.residuals import Whitener, estimate_noise


@pytest.mark.parametrize("damping", [None, 0.1, 0.999999, 1.0, 1.3, 10.0])
def test_a_lag_is_exact_at_uneven_times_behind_a_fractional_dead_time(damping):
    rng, fine = np.random.default_rng(0), np.arange(4000) / 100
    changes = np.sort(rng.choice(3000, 40, replace=False))
    u = Held(np.append(-1.0, fine[changes]), np.append(0.0, rng.standard_normal(40)))
    lag, rows = Lag(3.0, 1.37, damping), np.sort(rng.choice(3800, 200, replace=False))
    expected = signal.lsim(([1.0], lag.denominator), u.at(fine), fine, interp=False)[1]
    assert lag.response(u, fine[rows + 137]) == pytest.approx(expected[rows], abs=1e-8)


def test_a_coarse_input_keeps_its_steps_and_its_area():
    rng, times = np.random.default_rng(0), np.arange(5000.0)
    u = Held(times, (times >= 1234) + 0.01 * rng.standard_normal(5000))
    coarse = u.coarse(200)
    assert len(coarse.times) <= 200 and 1234 in coarse.times
    assert coarse.at(times).sum() == pytest.approx(u.levels.sum())


def test_whitening_inverts_the_covariance_at_uneven_times():
    times = np.cumsum(np.random.default_rng(0).exponential(1, 30))
    covariance = (np.eye(30) + 7 * np.exp(-np.abs(times - times[:, None]) / 4)) / 8
    whiten = Whitener(times, 4.0, 7.0)
    assert whiten(whiten(covariance).T) == pytest.approx(np.eye(30), abs=1e-12)
    assert whiten.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("kept", [0.0, 0.9])
def test_the_variance_of_a_mean_allows_for_colour(kept):
    rows, ones = 4000, np.ones((4000, 1))
    noise = signal.lfilter([1.0], [1.0, -kept], np.random.default_rng(0).standard_normal(rows))
    found = estimate_noise(np.arange(rows * 1.0), noise - noise.mean(), ones)
    assert 0.6 < found.covariance(ones / rows).item() * rows * (1 - kept) ** 2 < 2.5
