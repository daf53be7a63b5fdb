"""Solving and scoring a loop in continuous time."""

import numpy as np
from msgspec.structs import replace
from scipy.optimize import brentq

from ...controller import hybrid
from ...controller.hybrid import HybridArc, Stop
from ..design.loop import Loop
from .hybrid_loop import HybridLoop
from .plant_side.metrics import Score
from .recording.recorder import Record, kept_steps, plant_failure, summarise, trajectory

# Errors are scored at this many times at least, however long the scenario's period.
_LOOKS = 10_000


def solve_loop(loop: Loop, rtol: float = 1e-9) -> tuple[HybridLoop, HybridArc]:
    closed = HybridLoop(loop)
    # Offsets that cancel inside the plant or the cost add rounding that the solver cannot see.
    zero, (load, objective) = 0 * loop.settings.u0, loop.task.at(0.0)
    centred = loop.task.plant.linear and not (loop.task.varies or loop.disturbances)
    if centred:
        y = loop.task.plant.steady_output(zero, load)
        centred = not (y.any() or np.concatenate(objective.partials(zero, y)).any())
    atol = (
        0.0 if centred and not loop.task.limits_inputs else 1e-14 * float(loop.task.spans().min())
    )
    problem = closed.system, closed.initial, (0.0, loop.duration)
    arc = hybrid.solve(*problem, rtol=rtol, atol=atol)
    if arc.stop == Stop.SOLVER_FAILURE:
        arc = hybrid.solve(*problem, rtol=rtol, atol=atol, method="Radau")
    return closed, arc


def continuous_record(loop: Loop) -> Record:
    """The loop's record, with the period serving only to space the trajectory's rows."""
    with np.errstate(all="ignore"):
        try:
            closed, arc = solve_loop(loop)
        except KeyboardInterrupt:
            return _empty(loop, "interrupted")._replace(ending="interrupted")
        except Exception as error:  # A user's plant or cost may raise anything.
            return _empty(loop, plant_failure(error, None))._replace(ending="failed")
        finer = -(-_LOOKS // loop.steps) if loop.task.plant.batched else 1
        fine = replace(loop.with_settings(period=loop.period / finer), steps=loop.steps * finer)
        score = Score([fine], keep=finer * kept_steps(loop))
        reached = int(arc.t[-1] / fine.period * (1 + 1e-12))
        for first in range(0, reached + 1, 2048):
            t = np.minimum(
                fine.period * np.arange(first, min(first + 2048, reached + 1)), arc.t[-1]
            )
            score.add(*closed.observe(t, arc(t)))
        score.diverged |= arc.stop == Stop.BLOW_UP

        metrics = score.metrics()
        metrics["steps"] //= finer
        if metrics["settling_time"] > 0:
            metrics["settling_time"] = _crossing(
                fine, closed, arc, metrics["settling_time"], score.band[0]
            )
        status = "completed" if arc.stop == Stop.TIME else f"{arc.stop}: {arc.message}"
        jump_times = arc.t[1:][np.diff(closed.resets(arc.x)) > 0]
        summary = summarise(
            loop, "diverged" if score.diverged[0] else status, len(jump_times), jump_times, metrics
        )
        arrays = trajectory(fine, score, jump_times)
        positions = arc(np.minimum(arrays["t"], arc.t[-1]))[:, : loop.task.size]
        return Record(summary, arrays | {"x": positions})


def _crossing(
    loop: Loop, closed: HybridLoop, arc: HybridArc, last_outside: float, band: float
) -> float:
    def excess(t: float) -> float:
        times = np.array([min(t, arc.t[-1])])
        return (
            float(np.linalg.norm(closed.observe(times, arc(times))[0] - loop.optimum.path(times)))
            - band
        )

    if not excess(last_outside) > 0 >= excess(last_outside + loop.period):
        return last_outside
    return float(brentq(excess, last_outside, last_outside + loop.period, xtol=1e-12))


def _empty(loop: Loop, status: str) -> Record:
    score, none = Score([loop]), np.zeros(0)
    return Record(summarise(loop, status, 0, none, score.metrics()), trajectory(loop, score, none))
