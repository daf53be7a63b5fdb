"""Steer TCLab's two heaters through a node. Start `flowjump serve`, then run this file.

It drives the lab's simulator. For the real rig, use `tclab.TCLab()`, and wait for the wall clock
where this calls `lab.update`.
"""

import sys

import tclab

from flowjump.bridge import Client
from flowjump.scenarios import Scenario

PERIOD = 5.0

# A rough model is enough: a percent of heat raises its own sensor by 0.6 K, and the other by 0.1.
design = Scenario(
    duration=3000.0,
    period=PERIOD,
    plant={"type": "transfer-function", "num": [[[0.6], [0.1]], [[0.1], [0.3]]], "den": [160, 1]},
    objective={"type": "quadratic", "Q": 1.0},
    limits={"u_min": 0.0, "u_max": 100.0},
    optimizers={"hhb": {"algorithm": "hhb"}},
)


def main(endpoint: str = "tcp://127.0.0.1:5555") -> None:
    objective = {"Q": [1.0, 1.0], "y_ref": [45.0, 35.0]}
    with (
        tclab.TCLabModel(synced=False) as lab,
        Client(
            endpoint, "tclab", settings=design.settings(), objective=objective, safe=[0, 0]
        ) as loop,
    ):
        for step in range(2400):
            t = step * PERIOD
            if step == 1200:
                loop.retarget(y_ref=[50.0, 40.0])
            lab.update(t)
            heat = loop.step(t, outputs=[lab.T1, lab.T2])
            lab.Q1(heat[0])
            lab.Q2(heat[1])
            if step % 300 == 299:
                print(f"{t:5.0f} s: {lab.T1:.1f} °C and {lab.T2:.1f} °C", loop.fault or "")


if __name__ == "__main__":
    main(*sys.argv[1:])
