"""`fit` beside SIPPY's N4SID and ARX, on simulated logs: `python fit.py PEERS_PYTHON`.

Each is fitted on the first two thirds of a log, run from the inputs alone, and scored on the rest
by 100 (1 − |y − ŷ| / |y − mean|), averaged over the outputs. The true plant's score shows what the
noise allows. A peer's processor time includes its search for the orders.
"""

import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import script
from scipy import signal

from flowjump.scenarios import fit

ROWS, FITTED = 1500, 1000
NOISE = 0.1  # Of each output's spread.
PEERS = ("N4SID", "ARX")


def lag(gain: float, *times: float, lead: float = 0, delay: float = 0) -> tuple:
    den = np.prod(times) * np.poly(-1 / np.array(times))
    return gain * np.trim_zeros(np.array([lead, 1.0]), "f"), den, delay


# Each plant's couplings as (num, den, delay) in rows; the rows for which an input holds at least;
# and the pole of the noise.
PLANTS = {
    "first order with dead time": ([[lag(2, 15, delay=6.5)]], 15, 0),
    "overshoot": ([[lag(1, 20, 5, lead=45)]], 15, 0),
    "inverse response": ([[lag(1, 15, 6, lead=-18)]], 15, 0),
    "feedthrough": ([[lag(3, 20, lead=8)]], 15, 0),
    "ringing": ([[([1.5], [25, 2, 1], 2)]], 8, 0),
    "two resonances": ([[([1], np.polymul([36, 2.4, 1], [4, 0.3, 1]), 0)]], 4, 0),
    "Wood–Berry column, 2 × 2": (
        [
            [lag(12.8, 16.7, delay=1), lag(-18.9, 21, delay=3)],
            [lag(6.6, 10.9, delay=7), lag(-19.4, 14.4, delay=3)],
        ],
        15,
        0,
    ),
    "coloured noise, 3 × 3": (
        [
            [lag(4, 25, delay=4), lag(1.8, 30, 5), lag(-2, 12, delay=2)],
            [lag(-1, 10), lag(5.7, 20, 8, delay=3), lag(2.5, 18, delay=6)],
            [lag(2, 16, 4), lag(-3, 22, delay=5), lag(7, 9)],
        ],
        15,
        0.95,
    ),
}


def response(num: list, den: list, delay: float, u: np.ndarray) -> np.ndarray:
    """To an input that is held between rows and rested at its first value. Exact at any delay."""
    if not np.any(num):
        return np.zeros(len(u))
    system, rows = signal.lti(np.trim_zeros(num, "f"), den).to_ss(), int(np.ceil(delay))
    state = signal.lsim(system, [1, 1], [0, rows - delay])[2][-1] if rows > delay else None
    step = np.r_[np.zeros(rows), signal.step(system, state, np.arange(float(len(u))))[1]]
    return num[-1] / den[-1] * u[0] + np.convolve(np.diff(u, prepend=u[0]), step)[: len(u)]


def simulated(couplings: list, u: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [sum(response(*each, u[:, j]) for j, each in enumerate(row)) for row in couplings]
    )


def logged(couplings: list, hold: int, pole: float, seed: int) -> tuple[np.ndarray, ...]:
    """Random binary inputs, the outputs, and those without their noise."""
    rng = np.random.default_rng(seed)
    u = 50 + np.repeat(rng.choice([-5.0, 5.0], (ROWS, len(couplings[0]))), hold, axis=0)[:ROWS]
    clean = 20 + simulated(couplings, u)
    noise = signal.lfilter([1], [1, -pole], rng.normal(size=clean.shape), axis=0)
    return u, clean + NOISE * clean.std(axis=0) * noise / noise.std(axis=0), clean


def ours(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The outputs of the table that is printed, and the processor time of the fit."""
    log, count = pd.DataFrame(np.c_[u, y][:FITTED]), u.shape[1]
    began = time.process_time()
    printed = str(fit(log, log.columns[:count], log.columns[count:], period=1))
    seconds, model = time.process_time() - began, tomllib.loads(printed)["model"]
    rows = zip(model["num"], model["den"], model["delay"], strict=True)
    return model["offset"] + simulated([zip(*row, strict=True) for row in rows], u), seconds


def theirs(python: str, method: str, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        log, outputs = Path(folder, "log.npz"), Path(folder, "outputs.npy")
        np.savez(log, u=u, y=y[:FITTED])
        seconds = script(python, f"with_sippy.py {method} {log} {outputs}")()["seconds"]
        return np.load(outputs), seconds


def score(y: np.ndarray, outputs: np.ndarray) -> str:
    y, outputs = y[FITTED:], outputs[FITTED:]
    shares = np.linalg.norm(y - outputs, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0)
    return f"{100 * (1 - shares.mean()):.1f}"


def main(python: str) -> None:
    ours(*logged(*PLANTS["ringing"], 0)[:2])  # So that no row is charged for the imports.
    heads = ["plant", "true plant", "`fit`", *PEERS, *(f"`fit`'s CPU over {p}'s" for p in PEERS)]
    print(f"| {' | '.join(heads)} |\n|{' --- |' * len(heads)}")
    for seed, (name, plant) in enumerate(PLANTS.items()):
        u, y, clean = logged(*plant, seed)
        own, seconds = ours(u, y)
        peers = [theirs(python, method, u, y) for method in PEERS]
        scores = [score(y, each) for each in (clean, own, *(outputs for outputs, _ in peers))]
        ratios = [f"{seconds / other:.2f}" for _, other in peers]
        print(f"| {' | '.join([name, *scores, *ratios])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
