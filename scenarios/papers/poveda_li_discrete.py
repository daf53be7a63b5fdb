"""Poveda and Li (2019), Section IV: the HANDs under forward Euler and Runge–Kutta."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ...controller.arrays import Array
from .findings import Findings, span

Field = Callable[[Array], Array]
Scheme = Callable[[Field, Array, Array], Array]

_C, _T_MIN, _T_MAX, _CURVATURE = 0.25, 1.0, 12.0, 0.25
_STEPS = 2.0 ** np.arange(-4, 2.5, 0.5)
_SHOWN = 2
_ITERATIONS = 4000
_RADIUS, _BALL = 10.0, 0.01


def euler(field: Field, z: Array, h: Array) -> Array:
    return z + h * field(z)


def runge_kutta(field: Field, z: Array, h: Array) -> Array:
    """The classical method of order four."""
    k1 = field(z)
    k2 = field(z + h / 2 * k1)
    k3 = field(z + h / 2 * k2)
    k4 = field(z + h * k3)
    return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def reproduce(found: Findings) -> None:
    curves = {}
    for name, scheme in (("Euler", euler), ("Runge–Kutta", runge_kutta)):
        for hand in (1, 2):
            worst = distances(scheme, hand)
            settles = worst[-_ITERATIONS // 4 :].max(axis=0) <= _BALL
            # The proposition asks for every step below some h*. One step alone is no such range.
            good = int(np.cumprod(settles).sum())
            found.theorem(
                f"Proposition 4.1: HAND-{hand} under {name}",
                "settles for small h",
                f"for h = {span(_STEPS[:good], '.3g')}" if good else "for none",
                good > 1,
            )
            curves[f"HAND-{hand}, {name}"] = worst[:, _SHOWN]
    worst = distances(euler, None)
    # Overflow counts as growth.
    grows = ~(worst[-1] <= 10 * worst[0])
    found.claim(
        "Section IV: the ODE under Euler, with no resets",
        "unstable",
        f"grows for {grows.sum()} of {len(_STEPS)} steps",
        grows.all(),
    )
    curves["no resets, Euler"] = worst[:, _SHOWN]
    t = _STEPS[_SHOWN] * np.arange(_ITERATIONS)
    found.figure(
        f"Proposition 4.1: the worst of all starts, for h = {_STEPS[_SHOWN]:g}.",
        "time [s]",
        "distance of (x₁, x₂)",
        {label: (t[t <= 150], each[t <= 150]) for label, each in curves.items()},
    )
    found.remarks.append(
        f"Proposition 4.1 is tried with h = {span(_STEPS, 'g')}, in factors of √2, on x²/8 and "
        f"on x²/8 + log cosh x, from 8 points of radius {_RADIUS:g} with 3 clocks each. To settle "
        f"is to stay within {_BALL:g} over the last quarter of {_ITERATIONS} steps. Runge–Kutta "
        "is the classical method of order four."
    )


def distances(scheme: Scheme, hand: int | None) -> Array:
    """The greatest |(x₁, x₂)| over all starts and both costs, for each iteration and step.

    The state is the paper's (x₁, x₂, τ), because a scheme depends on its coordinates.
    """
    angle, clock, bend = np.transpose(
        list(product(np.arange(8) * np.pi / 4, (_T_MIN, 6.0, _T_MAX - 1), (0.0, 1.0)))
    )

    def field(z: Array) -> Array:
        x1, x2, tau = z
        gradient = _CURVATURE * x1 + bend * np.tanh(x1)
        return np.array([2 / tau * (x2 - x1), -2 * _C * tau * gradient, np.ones_like(tau)])

    start = np.array([_RADIUS * np.cos(angle), _RADIUS * np.sin(angle), clock])
    z, worst = np.repeat(start[:, None], len(_STEPS), axis=1), []
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            worst.append(np.hypot(z[0], z[1]).max(axis=1))
            z = scheme(field, z, _STEPS[:, None])
            # The jump set takes in the states that a step has carried out of the flow set.
            due = z[2] >= _T_MAX
            if hand is not None:
                z[2, due] = _T_MIN
            if hand == 2:
                z[1, due] = z[0, due]
    return np.array(worst)
