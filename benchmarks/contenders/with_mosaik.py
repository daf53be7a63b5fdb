"""The loop in mosaik, with the optimizer over TCP: `python with_mosaik.py SIZE STEPS`."""

import sys
import time
from pathlib import Path

import mosaik
import mosaik_api_v3
import numpy as np
import work


class Simulator(mosaik_api_v3.Simulator):
    """One entity, which turns the vector that it is sent into the one that it offers."""

    def __init__(self) -> None:
        model = {"public": True, "params": ["size", "role"], "attrs": ["given", "made"]}
        super().__init__({"type": "time-based", "models": {"Part": model}})

    def create(self, num: int, model: str, size: int, role: str) -> list[dict]:
        self.compute = work.Plant(size).gradient if role == "plant" else work.Hand2(size).command
        return [{"eid": "part", "type": model}]

    def step(self, now: int, inputs: dict, max_advance: int) -> int:
        (given,) = inputs["part"]["given"].values()
        self.made = self.compute(np.array(given)).tolist()
        return now + 1

    def get_data(self, outputs: dict) -> dict:
        return {"part": {"made": self.made}}


if __name__ == "__main__" and ":" in sys.argv[1]:
    mosaik_api_v3.start_simulation(Simulator(), configure_logging=False)
elif __name__ == "__main__":
    size, steps = map(int, sys.argv[1:3])
    simulators = {
        "plant": {"python": "__main__:Simulator"},
        "optimizer": {"cmd": "%(python)s with_mosaik.py %(addr)s", "cwd": Path(__file__).parent},
    }
    options = {"addr": ("127.0.0.1", work.free_port())}
    with mosaik.World(simulators, options, skip_greetings=True, configure_logging=False) as world:
        plant, optimizer = (world.start(role).Part(size=size, role=role) for role in simulators)
        world.connect(plant, optimizer, ("made", "given"))
        world.connect(
            optimizer,
            plant,
            ("made", "given"),
            time_shifted=True,
            initial_data={"made": [0.0] * size},
        )
        began = time.perf_counter()
        world.run(until=steps, print_progress=False)
        work.report(seconds=(time.perf_counter() - began) / steps)
