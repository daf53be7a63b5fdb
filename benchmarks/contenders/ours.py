"""flowjump's side of each comparison: `python ours.py WORK ARGUMENT...`."""

import resource
import sys
import time

import numpy as np
import work

from flowjump.controller.optimizer import Optimizer
from flowjump.controller.sample import Sample
from flowjump.scenarios import Scenario, run, sweep
from flowjump.scenarios.scenario import plan_of


def scenario(size: int, steps: int) -> Scenario:
    return Scenario(
        duration=steps * work.PERIOD,
        period=work.PERIOD,
        plant={"type": "state-space", "A": -work.poles(size), "B": work.poles(size)},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        optimizers={"a": {"algorithm": "hand-2", "gain": work.GAIN, **work.HAND_2}},
        disturbances=[{"on": "output", "type": "uniform", "bound": work.NOISE}],
    )


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def loop(size: str, steps: str, transport: str = "tcp") -> None:
    """Seconds a step, once the loop is running, as for the peers."""
    marks = []

    def mark(task: str, done: int, total: int) -> None:
        marks[1:] = [(done, time.perf_counter())]

    run(scenario(int(size), int(steps)), transport=transport, progress=mark)
    (first, began), (last, ended) = marks
    work.report(seconds=(ended - began) / (last - first), megabytes=megabytes())


def campaign(runs: str, steps: str) -> None:
    """Seconds for each step of each run, with planning and scoring."""
    prepared, began = scenario(10, int(steps)), time.perf_counter()
    sweep(prepared, {}, seeds=int(runs), workers=1)
    seconds = (time.perf_counter() - began) / int(runs) / int(steps)
    work.report(seconds=seconds, megabytes=megabytes())


def singles(runs: str, steps: str) -> None:
    prepared, began = scenario(10, int(steps)), time.perf_counter()
    for seed in range(int(runs)):
        run(prepared.replace({"seed": seed}), transport="direct")
    work.report(seconds=(time.perf_counter() - began) / int(runs) / int(steps))


def solve(problem: str) -> None:
    import accuracy

    from flowjump.scenarios.simulation.continuous import solve_loop

    changes = {"duration": work.DURATIONS[problem], "expect": {}}
    if problem == "hand-2":
        changes["optimizers.hhb"] = {"algorithm": "hand-2", "gain": 1.0, **work.HAND_2}
    prepared = plan_of("resets").changed(changes).loop("hhb")

    def positions(rtol: float) -> np.ndarray:
        arc = solve_loop(prepared, rtol)[1]
        return arc.x[np.append(np.diff(arc.j) > 0, True), :10]

    accuracy.report(problem, positions, work.RTOL)


def projection() -> None:
    grid = work.feeder()
    settings = Scenario(
        duration=1,
        period=1,
        plant={"type": "static", "H": grid["H"], "offset": grid["offset"]},
        objective={"type": "quadratic", "R": 2.0},
        limits={"u_min": -grid["q_max"], "u_max": grid["q_max"], "y_min": 0.95, "y_max": 1.05},
        optimizers={"a": {"algorithm": "projection-qp"}},
    ).settings()
    optimizer = Optimizer.checked(settings)
    memory, began = optimizer.start(), time.perf_counter()
    for _ in range(200):
        u = memory.command
        memory = optimizer.step(
            memory, Sample(1.0, 2 * u, u, grid["offset"] + grid["H"] @ u)
        ).memory
    work.report(seconds=(time.perf_counter() - began) / 200, cost=round(np.square(u).sum(), 5))


def column(which: str, algorithm: str, overdrive: str = "") -> None:
    settings = (
        Scenario.load("column").replace({"model.overdrive": bool(overdrive)}).settings(algorithm)
    )

    def fresh() -> work.Controller:
        optimizer = Optimizer.checked(settings)
        memory, elapsed = optimizer.start(), np.inf

        def step(y: np.ndarray) -> np.ndarray:
            nonlocal memory, elapsed
            sample = Sample(elapsed, (y - work.COLUMN_TARGET) @ work.COLUMN_GAINS, None, y)
            memory, elapsed = optimizer.step(memory, sample).memory, 1.0
            return memory.command

        return step

    work.steer_column(fresh, which)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
