"""Which scenarios have a meaning in continuous time, so that `solve` takes them."""

from ...plants.linear.dead_time import Delayed
from ...plants.linear.loaded import Loaded
from ..design.loop import Loop
from ..design.plan import Plan
from ..spec.errors import ScenarioError


def refuse_what_needs_samples(plan: Plan) -> None:
    """One optimizer that needs samples is enough, since `solve` takes a scenario as a whole."""
    for fault in plan.document.faults:
        raise ScenarioError(
            f"faults[0]: {fault.type!r} acts from sample to sample, so it has no meaning in "
            "continuous time; use `flowjump run`"
        )
    for loop in plan.loops.values():
        _refuse_loop(loop)


def solvable(plan: Plan) -> bool:
    try:
        refuse_what_needs_samples(plan)
    except ScenarioError:
        return False
    return True


def _refuse_loop(loop: Loop) -> None:
    key, settings = f"optimizers.{loop.name}", loop.settings
    reasons = {
        f"{key}.algorithm": None if loop.algorithm.continuous else "an iteration",
        f"{key}.nodes": "a link to each node" if len(loop.parts) > 1 else None,
        "network": None if loop.networks[0].ideal else "what happens to messages",
        "gradient": None if loop.traits.dither is None else "stepping the inputs",
        "objective.tiers": "a quadratic program for each step" if settings.tiers else None,
        f"{key}.precondition": "a quadratic program" if loop.traits.preconditions else None,
        "limits.rate": None if loop.task.rates is None else "a limit on each sample's change",
    }
    for i, spec in enumerate(loop.disturbances):
        reasons[f"disturbances[{i}]"] = None if spec.in_continuous_time else f"{spec.type!r}"
    plant, load = loop.task.plant, loop.task.load.at(0.0)
    try:
        plant.derivative(plant.start(settings.u0, load), settings.u0, load)
    except NotImplementedError:
        reasons["plant"] = "a plant that can only be stepped"
    if isinstance(plant.whole if isinstance(plant, Loaded) else plant, Delayed):
        raise ScenarioError("plant.delay: the solver cannot hold a dead time; use `flowjump run`")
    for key, series in loop.task.moving_bounds.items():
        if key.startswith("u") and series.linear:
            raise ScenarioError(
                f"limits.{key}: the solver cannot follow an input bound that ramps. "
                'Set interpolation = "hold", or use `flowjump run`'
            )
    if loop.traits.predicts:
        raise ScenarioError(
            "model: its predictor works from sample to sample. Use `flowjump run`, or set "
            "predict = false to design from the model and solve without the predictor"
        )
    for place, what in reasons.items():
        if what:
            raise ScenarioError(
                f"{place}: {what} has no meaning in continuous time; use `flowjump run`"
            )
