"""The [gradient] table, with its omitted values derived."""

from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, compact
from ....controller.problem import Problem
from ....controller.settings import Estimator
from ...spec import schema
from ..analysis.changing_sensitivity import must_follow
from ..analysis.constants import Analysis
from ..task.control_task import ControlTask


class GradientSource(NamedTuple):
    """Where a loop's gradient comes from.

    Attributes:
        table: the scenario's table, complete.
        fixed: the H with which the plant's side forms the gradient, unless it follows the model.
        for_node: the H in the node's settings.
        overestimate: by how much a user's own H exceeds the true one, which stiffens the loop.
        trusted: a user's own H, if the plant's step tests are too rough to design from.
    """

    table: schema.AnyGradient
    fixed: Array | None
    for_node: Array | None
    estimator: Estimator | None
    overestimate: float
    trusted: Array | None

    @classmethod
    def of(cls, document: schema.Document, analysis: Analysis) -> Self:
        task, true = analysis.task, analysis.start.sensitivity
        plant = task.plant
        learns = document.model is not None and document.model.learn
        table = document.gradient or (
            schema.Fixed() if learns else _default(analysis, document.duration)
        )
        if learns and isinstance(table, schema.Fixed) and table.H is not None:
            raise ValueError("H: `learn` starts from the model's own gains, so leave this out")
        H, overestimate, trusted = true, 1.0, None
        if (
            isinstance(table, schema.Fixed | schema.RecursiveLeastSquaresSpec)
            and table.H is not None
        ):
            H = task.read.matrix("H", table.H, *true.shape)
            overestimate = max(
                1.0, float(np.linalg.norm(H, 2) / (np.linalg.norm(true, 2) or np.inf))
            )
            if not plant.modelled and (np.any(plant.blur) or not true.any()):
                overestimate, trusted = 1.0, H
        H = compact(H)
        if isinstance(table, schema.Dithered):
            table, estimator = _estimator(table, document, task, analysis)
            first_guess = H if isinstance(table, schema.RecursiveLeastSquaresSpec) else None
            return cls(table, None, first_guess, estimator, overestimate, trusted)
        follows = isinstance(table, schema.ModelGradientSpec) and not plant.linear
        # A node that is sent whole gradients can do without an H too large for a message.
        for_node = H if task.limits_outputs or H.size <= 10**6 else None
        return cls(table, None if follows else H, for_node, None, overestimate, trusted)

    @property
    def follows(self) -> bool:
        """Whether the plant's side forms the gradient with the H at the operating point."""
        return self.fixed is None and self.estimator is None

    def as_seen(self, problem: Problem) -> Problem:
        """An algorithm that waits for its estimator sees a plant that has all but settled."""
        if self.estimator is None or self.estimator.method == "step-test":
            return problem
        period = problem.period * self.estimator.samples_per_step
        return replace(problem, period=period, lag=period / 4)


def _default(analysis: Analysis, duration: float) -> schema.AnyGradient:
    """Without equations H is slow to get, so it is followed only if it has to be."""
    follows = analysis.task.plant.modelled or must_follow(analysis, duration)
    return schema.ModelGradientSpec() if follows else schema.Fixed()


def _estimator(
    table: schema.Dithered, document: schema.Document, task: ControlTask, analysis: Analysis
) -> tuple[Any, Estimator]:
    period = document.period
    # A dither that the plant's own roughness hides would teach nothing.
    dither = np.maximum(0.02 * task.spans(), np.minimum(3 * task.plant.blur, 0.25 * task.spans()))
    if table.dither is not None:
        dither = task.read.vector("dither", table.dither, task.size)
        if np.any(dither <= 0):
            raise ValueError("dither: must be positive")
    wait = table.wait
    if wait is None:
        # After five time constants less than 1% of a step is still to come.
        wait = 5 * analysis.time_scale + document.network.round_trip(period) * period
        if task.rates is not None:
            wait += float(np.max(2 * dither / np.where(task.rates > 0, task.rates, np.inf)))
    waited = ceil(wait / period - 1e-9)
    averaged = max(1, waited // 2) if table.average is None else ceil(table.average / period - 1e-9)
    method: Any = table.__struct_config__.tag
    estimator = Estimator(method, dither, waited, averaged)
    if isinstance(table, schema.RecursiveLeastSquaresSpec):
        # A memory of about four cycles.
        estimator = replace(estimator, forgetting=table.forgetting or 1 - 1 / (8 * task.size))
        table = replace(table, forgetting=estimator.forgetting)
    if estimator.cycle * period > document.duration:
        raise ValueError(
            f"one cycle of steps takes {estimator.cycle * period:g} s, longer than the duration"
        )
    return replace(
        table, dither=dither.tolist(), wait=waited * period, average=averaged * period
    ), estimator
