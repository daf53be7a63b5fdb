"""What a linear model goes through before it is simulated: mended, remarked on, or refused."""

import numpy as np

from ..plant import Array, NoSteadyStateError
from ..step_response import Spectrum
from .cancellation import without_cancelled
from .coordinates import EPS, Realisation, balanced, conditioned
from .dynamics import growth, is_stable, pole_text, probes, require_stable

# Shares of the gain that rounding leaves open: one that is worth a remark, and one that is all.
_NOTABLE, _HOPELESS = 1e-4, 0.5

_REMEDY = "give it in continuous time, or make it a state-space model before you sample it"


def admitted(model: Realisation, D: Array) -> tuple[Realisation, tuple[str, ...]]:
    """A stable model with the same response, and remarks. A sound one comes back as it is."""
    if not all(np.isfinite(matrix).all() for matrix in (*model[:3], D)):
        raise ValueError("its matrices must hold finite numbers")
    diagonal = np.diagonal(model.A)
    separate = np.count_nonzero(model.A) == np.count_nonzero(diagonal)
    if separate and is_stable(diagonal, model.discrete):
        return model, ()
    given, model, doubt = model, conditioned(model), balanced(model).doubt()
    poles = np.linalg.eigvals(model.A)
    if doubt < _HOPELESS and is_stable(poles, model.discrete):
        return model, _gain_remarks(given, model, D, doubt)
    if reduced := without_cancelled(given, D):
        kept, cancelled, doubt = reduced
        return kept, (_cancellation_remark(cancelled, model), *_doubt_remarks(doubt, model))
    if doubt >= _HOPELESS and model.discrete and not separate:
        raise NoSteadyStateError(
            "to within rounding, the plant is integrating (a pole at 1). If it is meant to be "
            "stable, it is sampled too finely for its coefficients to hold its gain in double "
            f"precision: {_REMEDY}. As it stands it never comes to rest"
        )
    require_stable(poles, discrete=model.discrete)
    raise NoSteadyStateError("to within rounding, the plant is integrating (a pole at 0)")


def _gain_remarks(
    given: Realisation, model: Realisation, D: Array, doubt: float
) -> tuple[str, ...]:
    """On the entry of the gain that the rounding of the given numbers leaves most open."""
    gain, rest = abs(model.response(0.0) + D), abs(np.linalg.solve(given.drift(), given.B))
    # SciPy and python-control get a numerator as the difference of two polynomials the size of
    # the denominator. Where it is far smaller, its last bits are all zero.
    coarse = (given.C != 0) & (abs(given.C) < 1e-10) & (np.fmod(given.C, EPS / 16) == 0)
    errors = EPS * (abs(given.C) + coarse * abs(given.A).max())
    open_ = doubt * np.maximum(gain, abs(D)) + errors @ rest
    # A gain of zero has no digits to lose, so it is measured against the response nearby.
    nearby = model.response(probes(model.drift())[0]) + D
    sizes = np.maximum(gain, 1e-7 * abs(nearby))
    return _doubt_remarks(float((open_ / np.where(sizes > 0, sizes, np.inf)).max()), model)


def _doubt_remarks(doubt: float, model: Realisation) -> tuple[str, ...]:
    if doubt < _NOTABLE:
        return ()
    held = f"hold its gain only to about {float(f'{100 * doubt:.1g}'):g}%"
    remark = (
        "in double precision, the linear system's coefficients "
        f"{held if doubt < _HOPELESS else 'cannot hold its gain'}. It is simulated as they stand"
    )
    return (f"{remark}. To keep the gain, {_REMEDY}" if model.discrete else remark,)


def _cancellation_remark(poles: Spectrum, model: Realisation) -> str:
    pole = complex(poles[np.argmax(growth(poles, model.discrete))])
    if abs(pole - model.discrete) <= 1e-4 * abs(np.linalg.eigvals(model.drift())).max():
        what, fate = f"an integrator (a pole at {int(model.discrete)})", "may drift"
    else:
        what, fate = f"an unstable or undamped pole at {pole_text(pole)}", "will not come to rest"
    return (
        f"the linear system has {what} that cancels, and is simulated without it. That is right "
        "if it comes from algebra, as in L/(1 + L), which control.feedback(L) avoids. If the real "
        f"plant has that pole, it {fate}"
    )
