"""SIPPY on a log: `python with_sippy.py METHOD LOG.npz OUTPUTS.npy`.

The log has `u` for all its rows, and `y` for those to be fitted. The orders are the ones that,
fitted on two thirds of those, simulate the other third best.
"""

import json
import sys
import time
from itertools import product

import numpy as np
from scipy import signal
from sippy_unipi import system_identification


def n4sid(u: np.ndarray, y: np.ndarray, order: int, feedthrough: bool) -> np.ndarray:
    model = system_identification(
        y.T, u[: len(y)].T, "N4SID", SS_fixed_order=order, SS_D_required=feedthrough
    )
    return signal.dlsim((model.A, model.B, model.C, model.D, 1), u)[1]


def arx(u: np.ndarray, y: np.ndarray, order: int, delay: int) -> np.ndarray:
    each = np.ones((y.shape[1], u.shape[1]), int)
    orders = [[order] * len(each), (order * each).tolist(), (delay * each).tolist()]
    G = system_identification(y.T, u[: len(y)].T, "ARX", ARX_orders=orders).G
    outputs = np.zeros((len(u), len(each)))
    for i, j in np.ndindex(each.shape):
        num, den = G.num[i][j], G.den[i][j]
        outputs[:, i] += signal.lfilter(np.r_[np.zeros(len(den) - len(num)), num], den, u[:, j])
    return outputs


METHODS = {
    "N4SID": (n4sid, product((1, 2, 3, 4, 6, 8, 12, 16), (False, True))),
    "ARX": (arx, product((1, 2, 4, 8, 16, 32), (0, 2, 5))),
}

method, choices = METHODS[sys.argv[1]]
log = np.load(sys.argv[2])
level, early = log["y"].mean(axis=0), 2 * len(log["y"]) // 3
u, y = log["u"] - log["u"][: len(log["y"])].mean(axis=0), log["y"] - level


def error(orders: tuple) -> float:
    misses = (method(u[: len(y)], y[:early], *orders) - y)[early:] / y.std(axis=0)
    return np.nan_to_num(np.linalg.norm(misses), nan=np.inf)


began = time.process_time()
with np.errstate(all="ignore"):  # Some orders give an unstable model.
    np.save(sys.argv[3], level + method(u, y, *min(choices, key=error)))
print(json.dumps({"seconds": time.process_time() - began}))
