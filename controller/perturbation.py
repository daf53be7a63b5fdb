"""An algorithm's flow and jumps under the six perturbations of Poveda and Li (2019), (9).

    ż = F(z + state) + flow,           while z + flow-set is in C
    z⁺ = G(z + jump) + jump-result,    when z + jump-set is in D

Each is a vector laid out as (x, v, clock). One guard draws the border between C and D, so the two
set errors both shift that test, and add. A seventh channel, `clock`, adds to the clock's rate.
"""

from collections.abc import Mapping

from .algorithm import Algorithm, Measurement, Rates, State
from .arrays import Array

Errors = Mapping[str, Array]

STATE_CHANNELS = ("state", "flow", "flow-set", "jump", "jump-result", "jump-set")
CHANNELS = (*STATE_CHANNELS, "clock")


def misread(z: State, errors: Errors, *channels: str) -> State:
    for channel in channels:
        if channel in errors:
            z = z.shifted(errors[channel])
    return z


def guard(algorithm: Algorithm, z: State, m: Measurement, errors: Errors) -> Array | None:
    return algorithm.guard(misread(z, errors, "flow-set", "jump-set"), m)


def jump(algorithm: Algorithm, z: State, m: Measurement, errors: Errors) -> State:
    return misread(algorithm.jump(misread(z, errors, "jump"), m), errors, "jump-result")


def flow(algorithm: Algorithm, z: State, m: Measurement, errors: Errors) -> State:
    """The rates of change, in the shape of a state."""
    rates: Rates = algorithm.flow(misread(z, errors, "state"), m)
    still = 0 * z.mode
    clock = still + rates.clock + errors.get("clock", 0.0)
    return misread(State(rates.x, rates.v, clock, still), errors, "flow")


def advance(algorithm: Algorithm, z: State, m: Measurement, h: float, errors: Errors) -> State:
    z = algorithm.advance(misread(z, errors, "state"), m, h)
    if "state" in errors:
        z = z.shifted(-errors["state"])
    if "flow" in errors:
        z = z.shifted(h * errors["flow"])
    if "clock" in errors:
        z = z._replace(clock=z.clock + h * errors["clock"])
    return z
