"""The cost of a plant at rest, as a function of its input alone."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, clip, dense
from ....plants.differences import jacobian
from ....plants.plant import TEST_STEP
from ....plants.progress import note_trial
from ...spec.errors import at
from .bounds import Bounds
from .control_task import ControlTask, Moment

# Beyond this many inputs, differencing the sensitivity costs more than the plant's bend matters.
_MOST_INPUTS_FOR_BEND = 6

# Within this share of the inputs' ranges, a limit counts as reached.
_ACTIVE = 1e-4
_ACROSS = (-4e-3, -1e-3, 1e-3, 4e-3)


class OperatingPoint(NamedTuple):
    """The cost and the gradient are those to be minimised, so a profit appears negated."""

    u: Array
    y: Array
    sensitivity: Array
    cost: float
    gradient: Array


class FirstPoint(NamedTuple):
    """The steady state at u0 and time zero, which on a black box costs many step tests."""

    steady: "SteadyState"
    point: OperatingPoint
    hessian: Array

    @classmethod
    def of(cls, task: ControlTask) -> "FirstPoint":
        steady = SteadyState.at(task, 0.0)
        point = steady.point(task.u0)
        return cls(steady, point, steady.hessian(point))


class SteadyState(NamedTuple):
    task: ControlTask
    moment: Moment
    bounds: Bounds

    @classmethod
    def at(cls, task: ControlTask, t: float) -> "SteadyState":
        return cls(task, task.at(t), task.bounds(t))

    def point(self, u: Array) -> OperatingPoint:
        plant, sign, (load, objective) = self.task.plant, self.task.sign, self.moment
        note_trial()
        with at("plant"):
            y, H = plant.steady_output(u, load), plant.sensitivity(u, load)
            if not (np.isfinite(y).all() and np.isfinite(H).all()):
                raise ValueError(f"its steady state under the input {u} is not finite")
        with at("objective"):
            cost, gradient = float(self.task.cost(objective, u, y)), objective.gradient(u, y, H)
            if not np.isfinite(cost + gradient.sum()):
                raise ValueError(f"is not finite at u = {u}, y = {y}")
        return OperatingPoint(u, y, H, sign * cost, sign * gradient)

    def hessian(self, point: OperatingPoint) -> Array:
        plant, objective = self.task.plant, self.moment.objective
        u, y = point.u, point.y
        with at("objective"):
            hessian = self._cost_hessian(point)
            pull = objective.partials(u, y)[1]
        if not plant.linear and len(u) <= _MOST_INPUTS_FOR_BEND and pull.any():
            with at("plant"):
                bend = self._bend(point, pull)
            hessian = hessian + (bend + bend.T) / 2
        return self.task.sign * hessian

    def response(self, point: OperatingPoint) -> Array:
        """∂g/∂y: how the measured gradient moves with the measured outputs."""
        objective, (u, y, H) = self.moment.objective, point[:3]
        *sides, gaps = self.task.output_box.stencil(y, 1e-4)
        with at("objective"):
            behind, ahead = (objective.partials(np.tile(u, (len(y), 1)), side) for side in sides)
        change: Array = (ahead[0] - behind[0]) + (ahead[1] - behind[1]) @ H
        return self.task.sign * change.T / gaps

    def slopes(self, point: OperatingPoint, fixed: Array | None) -> tuple[Array, Array]:
        """∂g/∂u and ∂g/∂y of the gradient, as it is formed with a fixed H or with the plant's."""
        objective, sign = self.moment.objective, self.task.sign
        used = point if fixed is None else point._replace(sensitivity=dense(fixed))
        H = used.sensitivity
        if objective.quadratic:
            Q = objective.weights[1]
            per_output = 0 * H.T if Q is None else sign * H.T @ dense(Q)
            if fixed is not None:
                return sign * objective.hessian(0 * H), per_output
        else:
            per_output = self.response(used)
        total = self.hessian(point) if fixed is None else sign * self._cost_hessian(used)
        return total - per_output @ H, per_output

    def corner(self, u: Array) -> str | None:
        """The output in which the cost's slope jumps at about this input, if there is one."""
        objective, plant = self.moment.objective, self.task.plant
        if objective.quadratic:
            return None
        point = self.point(u)
        swings = np.abs(point.sensitivity) @ self.task.spans()
        for j, way in enumerate(np.diag(swings)):
            with suppress(Exception):  # A user's cost may raise anything beside its optimum.
                slopes = [objective.partials(u, point.y + s * way)[1][j] for s in _ACROSS]
                # Over a quarter of the way, a smooth slope changes by a quarter as much.
                wide, narrow = abs(slopes[3] - slopes[0]), abs(slopes[2] - slopes[1])
                if narrow > 0.8 * wide > 1e-3 * np.abs(slopes).max():
                    return plant.outputs[j].name
        return None

    def prices(self, point: OperatingPoint) -> Array:
        """Each output limit's Lagrange multiplier, at a point that is at or near the optimum."""
        bounds, spans = self.bounds, self.task.spans()
        reach = _ACTIVE * np.abs(point.sensitivity) @ spans
        active = (point.y >= bounds.y_max - reach) | (point.y <= bounds.y_min + reach)
        free = np.minimum(point.u - bounds.u_min, bounds.u_max - point.u) > _ACTIVE * spans
        active &= reach > 0
        prices, rows = np.zeros(len(point.y)), (point.sensitivity * spans)[np.ix_(active, free)]
        if rows.size:
            pull = -(point.gradient * spans)[free]
            prices[active] = np.linalg.lstsq(rows.T / reach[active], pull, 1e-6)[0] / reach[active]
        return prices

    def limits_bend(self, point: OperatingPoint, prices: Array, direction: Array) -> Array:
        """What the limits add to the Lagrangian's Hessian, times a direction."""
        task = self.task
        size = 1e-3 / float(np.abs(direction / task.spans()).max())
        behind, ahead = (
            clip(point.u + s * direction, task.u_min, task.u_max) for s in (-size, size)
        )
        with at("plant"):
            H = [task.plant.sensitivity(u, self.moment.load) for u in (behind, ahead)]
        made = float((ahead - behind) @ direction / (direction @ direction))
        change: Array = prices @ (H[1] - H[0]) / (made or np.inf)
        return change

    def _bend(self, point: OperatingPoint, pull: Array) -> Array:
        """What the change of H adds to the Hessian."""
        plant, load = self.task.plant, self.moment.load
        # A rough plant needs longer steps for a second difference, and may still show only noise.
        longer = 4 if np.any(plant.blur) else 1
        bend = jacobian(
            lambda v: pull @ plant.sensitivity(v, load), point.u, longer * TEST_STEP, plant.box
        )
        gaps = plant.box.stencil(point.u, TEST_STEP)[2]
        noise = np.sum(np.abs(pull) @ np.abs(point.sensitivity) * plant.blur) / np.outer(gaps, gaps)
        return np.where(np.abs(bend) < noise, 0.0, bend)

    def _cost_hessian(self, point: OperatingPoint) -> Array:
        """As if the plant were linear."""
        objective, (u, y, H) = self.moment.objective, point[:3]
        if objective.quadratic:
            return objective.hessian(H)
        *sides, gaps = self.task.input_box.stencil(u, 1e-4)
        behind, ahead = (objective.gradient(side, y + (side - u) @ H.T, H) for side in sides)
        rows = (ahead - behind) / gaps[:, None]
        return (rows + rows.T) / 2
