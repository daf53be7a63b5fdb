"""The true optimum, found from the model alone. It serves scoring: no optimizer sees it."""

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....controller.arrays import Array, clip, norm, times
from ....controller.qp import Polytope, Program, row_noise
from ....plants.plant import PlantError
from ....plants.progress import stage
from ...spec.errors import ScenarioError
from ...spec.values import Series
from ..task.bounds import Bounds
from ..task.steady_state import FirstPoint, OperatingPoint, SteadyState

INFEASIBLE = "the output limits cannot be met within the input limits"
NOT_UNIQUE = "the optimum is not unique, so errors are not measured; a small R would make it so"
NOT_FOUND = "no optimum was found, so errors are not measured; the cost may have no minimum"

_REMEMBERED = 20_000
_KNOTS = 32
_LOST = (ArithmeticError, PlantError, ScenarioError, np.linalg.LinAlgError)


class _NearEnoughError(Exception):
    """Ends a search that no longer moves."""


class Solution(NamedTuple):
    """u*, or why there is none. For a cost with several minima it is a local one, found from u0.

    If the output limits conflict, the `compromise` is the input that breaks them least.
    """

    u: Array | None
    trouble: str | None = None
    compromise: Array | None = None


class Optimum:
    def __init__(self, first: FirstPoint) -> None:
        self._steady, self._start, self._hessian = first
        self._task = self._steady.task
        self._solved: dict[bytes, Solution] = {}
        self.first = self._examined(self._steady, self._solve(self._steady, self._task.u0))
        self._newton: Array | None = None

    def at(self, t: float) -> Solution:
        if not self._task.varies or self.first.trouble == NOT_UNIQUE:
            return self.first
        key = self._conditions(t).tobytes()
        if key not in self._solved:
            if len(self._solved) >= _REMEMBERED:
                self._solved.clear()
            # Always from the same guess, so that the answer does not depend on who asked before.
            guess = self._task.u0 if self.first.u is None else self.first.u
            steady = SteadyState.at(self._task, t)
            guess = clip(guess, steady.bounds.u_min, steady.bounds.u_max)
            self._solved[key] = self._solve(steady, guess)
        return self._solved[key]

    def any_at(self, t: float) -> Array | None:
        """u*, or where it is not unique, one input that is as good as any."""
        if self.first.trouble != NOT_UNIQUE:
            return self.at(t).u
        return self._solve(SteadyState.at(self._task, t), self._task.u0).u

    @stage("finding the optimum")
    def path(self, t: Array) -> Array:
        """u* at each time, with NaN where it is unknown."""
        path = np.full((len(t), self._task.size), np.nan)
        if not self._task.varies:
            return path if self.first.u is None else np.broadcast_to(self.first.u, path.shape)
        if len(knots := self._knots(t)) and len(knots) < len(t):
            known = np.array([self.path(knots[[i]])[0] for i in range(len(knots))])
            return Series(knots, known, linear=True).at(t)
        pending: NDArray[np.intp] = np.arange(len(t))
        if self._task.linear and self.first.u is not None and not self._task.tiers:
            path, pending = self._free_path(t)
        conditions = self._conditions(t[pending])
        _, firsts, which = np.unique(conditions, axis=0, return_index=True, return_inverse=True)
        for group, index in enumerate(pending[firsts]):
            solution = self.at(float(t[index])).u
            path[pending[which == group]] = np.nan if solution is None else solution
        return path

    def landmarks(self, duration: float) -> Array:
        """u* at even times. A run may begin and end right at a moving optimum, yet travel far."""
        return self.path(np.linspace(0, duration, 17 if self._task.varies else 1))

    def _knots(self, t: Array) -> Array:
        """For a plant without equations on a ramp, the times between which u* is interpolated."""
        moving = [each for each in self._task.conditions.values() if each.varies]
        if self._task.plant.modelled or not all(each.linear for each in moving):
            return np.zeros(0)
        corners = np.unique(np.concatenate([each.times for each in moving]))
        parts = max(1, _KNOTS // (len(corners) - 1))
        knots = np.interp(
            np.arange(parts * (len(corners) - 1) + 1) / parts, np.arange(len(corners)), corners
        )
        first, last = np.searchsorted(knots, [t.min(), t.max()])
        return np.asarray(knots[max(first - 1, 0) : last + 1])

    def _conditions(self, t: Array | float) -> Array:
        return np.concatenate([each.at(t) for each in self._task.conditions.values()], axis=-1)

    def _free_path(self, t: Array) -> tuple[Array, NDArray[np.intp]]:
        """One Newton step for all times at once, and the times at which limits make it wrong."""
        task, (load, objective) = self._task, self._task.at(t)
        if self._newton is None:
            self._newton = np.linalg.inv(_positive(self._hessian))
        u = np.tile(task.u0, (len(t), 1))
        y = task.plant.steady_output(u, load)
        u = u - task.sign * times(self._newton, objective.gradient(u, y, self._start.sensitivity))
        bounds = task.bounds(t)
        broken = bounds.violation(task.plant.steady_output(u, load)) > 0
        return u, np.flatnonzero(broken | (u != clip(u, bounds.u_min, bounds.u_max)).any(axis=1))

    def _examined(self, steady: SteadyState, solution: Solution) -> Solution:
        """Newton's method is content with any point without slope: a summit, or a level valley."""
        if solution.u is None:
            return solution
        spans = self._task.spans()
        hessian = self._hessian if self._task.linear else steady.hessian(steady.point(solution.u))
        curvatures, directions = np.linalg.eigh(spans[:, None] * hessian * spans)
        level = 1e-11 * np.abs(curvatures).max()
        # Such a direction is harmless if a limit blocks it, which only trying can show.
        for curvature, direction in zip(curvatures[:3], directions.T, strict=False):
            for sign in (0.1, -0.1) if curvature <= level else ():
                guess = clip(
                    solution.u + sign * spans * direction, steady.bounds.u_min, steady.bounds.u_max
                )
                other = self._solve(steady, guess).u
                if (
                    other is None
                    or norm((other - solution.u) / (spans + 4e3 * self._task.plant.blur)) <= 1e-3
                ):
                    continue
                if curvature >= -level:
                    return Solution(None, NOT_UNIQUE)
                if steady.point(other).cost < steady.point(solution.u).cost:
                    return Solution(other)
        return solution

    def _solve(self, steady: SteadyState, guess: Array) -> Solution:
        with np.errstate(all="ignore"):
            if steady.moment.objective.quadratic:
                with suppress(*_LOST):
                    return self._sequential_qp(steady, guess)
            with suppress(*_LOST):
                near = self._descend(steady, guess)
                with suppress(*_LOST):
                    return self._sequential_qp(steady, near)
                # Last, since it costs two sensitivities for each input.
                if self._task.limits_outputs and not self._task.plant.linear:
                    return self._sequential_qp(steady, near, _limits_hessian(steady, near))
            return Solution(None, NOT_FOUND)

    def _sequential_qp(self, steady: SteadyState, u: Array, bend: Array | None = None) -> Solution:
        """Newton's method under the linearised limits: exact near the optimum, unsafe far away."""
        task, spans, previous = self._task, self._task.spans(), np.inf
        unbounded = np.isinf(task.u_max - task.u_min)
        blur = max(1e-5, 2 * float(np.max(task.plant.blur / spans)))
        for _ in range(40):
            point, hessian = self._expansion(steady, u)
            hessian = hessian if bend is None else hessian + bend
            scaled = _positive(spans[:, None] * hessian * spans)
            move, feasible = self._step(point, scaled, spans, steady.bounds)
            u = clip(u + spans * move, steady.bounds.u_min, steady.bounds.u_max)
            # Without bounds the spans are a guess, which a large optimum overrules.
            size = float(np.abs(move).max()) / max(1.0, float(np.abs(u / spans * unbounded).max()))
            # Far down an endless slope every step looks small, but meets no curvature.
            sliding = np.abs(move).max() > 1e-3 and (spans * move) @ hessian @ (spans * move) <= 0
            # Differenced derivatives stop improving at some point, and so does the step.
            if not sliding and (size < 1e-11 or previous / 2 <= size < blur):
                return Solution(u) if feasible else Solution(None, INFEASIBLE, u)
            previous = size
        raise ArithmeticError("Newton's method did not settle")

    def _expansion(self, steady: SteadyState, u: Array) -> tuple[OperatingPoint, Array]:
        if steady is self._steady and u is self._start.u:
            return self._start, self._hessian
        point = steady.point(u)
        return point, self._hessian if self._task.linear else steady.hessian(point)

    def _step(
        self, point: OperatingPoint, hessian: Array, spans: Array, bounds: Bounds
    ) -> tuple[Array, bool]:
        task, linear = self._task, point.gradient * spans
        if not (task.limits_inputs or task.limits_outputs or task.tiers):
            return np.linalg.solve(hessian, -linear), True
        limited = np.isfinite(bounds.y_min) | np.isfinite(bounds.y_max)
        moves = Polytope(
            (bounds.u_min - point.u) / spans,
            (bounds.u_max - point.u) / spans,
            point.sensitivity[limited] * spans,
            (bounds.y_min - point.y)[limited],
            (bounds.y_max - point.y)[limited],
            row_noise(bounds.y_min[limited], bounds.y_max[limited], 1.0),
            None if task.priority is None else task.priority[limited],
        )
        kinks = None
        if task.tiers:
            kinks = task.tiers.linearised(point.y, point.sensitivity * spans)
            kinks = kinks._replace(outputs=kinks.outputs[:, limited])
        found = Program(hessian, linear, moves, kinks).minimum()
        return found.x, bool(found.feasible)

    def _descend(self, steady: SteadyState, guess: Array) -> Array:
        """SciPy's SLSQP, whose line search gets near a minimum from far away."""
        from scipy.optimize import minimize

        task, spans, bounds = self._task, self._task.spans(), steady.bounds
        # A first step of a tenth of the ranges stays in the guess's own valley.
        size = 10 * float(norm(steady.point(guess).gradient * spans)[0]) or 1.0
        upper, lower = np.isfinite(bounds.y_max), np.isfinite(bounds.y_min)

        visited: deque[Array] = deque(maxlen=20)

        def cost(x: Array) -> tuple[float, Array]:
            # Where rounding hides the last digits of the cost, the line search never gives up.
            visited.append(x.copy())
            if len(visited) == visited.maxlen and np.ptp(visited, axis=0).max() < 1e-6:
                raise _NearEnoughError
            point = steady.point(x * spans)
            return point.cost / size, point.gradient * spans / size

        def room(x: Array) -> Array:
            y = task.plant.steady_output(x * spans, steady.moment.load)
            return np.concatenate([(bounds.y_max - y)[upper], (y - bounds.y_min)[lower]])

        try:
            found = minimize(
                cost,
                guess / spans,
                jac=True,
                method="SLSQP",
                bounds=np.transpose([bounds.u_min / spans, bounds.u_max / spans]),
                constraints=[{"type": "ineq", "fun": room}] * bool((upper | lower).any()),
                options={"ftol": 1e-14, "maxiter": 300},
            ).x
        except _NearEnoughError:
            found = visited[-1]
        return clip(found * spans, bounds.u_min, bounds.u_max)


def _limits_hessian(steady: SteadyState, u: Array) -> Array:
    """Without it Newton's method hops to and fro along a curved limit."""
    point = steady.point(u)
    prices = steady.prices(point)
    bend = np.array([steady.limits_bend(point, prices, each) for each in np.eye(len(u))])
    return (bend + bend.T) / 2


def _positive(hessian: Array) -> Array:
    """The nearest matrix on which Newton's step goes downhill."""
    values, vectors = np.linalg.eigh(hessian)
    floor = 1e-12 * np.abs(values).max() or 1e-6
    if values.min() > floor:
        return hessian
    # Along a flat direction, a floor near rounding would blow that rounding up into a move.
    return np.asarray(
        (vectors * np.where(np.abs(values) > floor, np.abs(values), 1e6 * floor)) @ vectors.T
    )
