"""The numerical parts, against other libraries and dense algebra."""

import numpy as np
import pytest
from scipy import signal

from flowjump.plants.identification.estimation.held import Held
from flowjump.plants.identification.estimation.lags import Lag
from flowjump.plants.identification.estimation.residuals import Whitener, estimate_noise


@pytest.mark.parametrize("damping", [None, 0.1, 0.999999, 1.0, 1.3, 10.0])
def test_a_lag_is_exact_at_uneven_times_behind_a_fractional_dead_time(damping):
    rng, fine = np.random.default_rng(0), np.arange(4000) / 100
    changes = np.sort(rng.choice(3000, 40, replace=False))
    u = Held(np.append(-1.0, fine[changes]), np.append(0.0, rng.standard_normal(40)))
    lag, rows = Lag(3.0, 1.37, damping), np.sort(rng.choice(3800, 200, replace=False))
    expected = signal.lsim(([1.0], lag.denominator), u.at(fine), fine, interp=False)[1]
    assert lag.responses(u, fine[rows + 137])[0] == pytest.approx(expected[rows], abs=1e-8)


@pytest.mark.parametrize(
    "lag",
    [
        Lag(0.0),
        Lag(3.0, zeros=1),
        Lag(3.0, 1.5, 1.0, 1),
        Lag(3.0, None, 0.2, 2, 9.0),
        Lag(3.0, 0.25, 2.0, 0, 0.4, 0.1),
    ],
)
def test_a_lags_terms_and_its_polynomials_are_one_system(lag):
    rng, times = np.random.default_rng(0), np.arange(800) / 4
    u = Held(times[::7], np.append(0.0, rng.standard_normal(114)))
    coefficients, late = rng.standard_normal(lag.terms), times + (lag.delay or 0.0)
    num, den = lag.polynomials(coefficients)
    expected = signal.lsim((num, den), u.at(times), times, interp=False)[1]
    assert num[-1] == pytest.approx(coefficients[0])
    assert coefficients @ lag.responses(u, late) == pytest.approx(expected, abs=1e-6)
    assert u.through(list(num), list(den), times) == pytest.approx(expected, abs=1e-4)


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
