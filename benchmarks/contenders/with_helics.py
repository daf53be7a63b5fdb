"""The loop as two HELICS federates and a broker: `python with_helics.py SIZE STEPS`."""

import subprocess
import sys
import time

import helics
import numpy as np
import work

size, steps = map(int, sys.argv[1:3])
LOOPBACK = "--local_interface=tcp://127.0.0.1"


def federate(name: str, other: str, port: int) -> tuple:
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    options = f"--federates=1 {LOOPBACK} --broker_address=tcp://127.0.0.1 --broker_port={port}"
    helics.helicsFederateInfoSetCoreInitString(info, options)
    joined = helics.helicsCreateValueFederate(name, info)
    # Raw bytes are HELICS's fastest way to carry a vector from Python.
    sending = helics.helicsFederateRegisterGlobalTypePublication(joined, name, "bytes", "")
    receiving = helics.helicsFederateRegisterSubscription(joined, other, "")
    helics.helicsFederateEnterExecutingMode(joined)
    return joined, sending, receiving


if sys.argv[3:]:
    joined, sending, receiving = federate("optimizer", "plant", int(sys.argv[3]))
    optimizer = work.Hand2(size)
    for step in range(steps):
        helics.helicsFederateRequestTime(joined, step + 0.5)
        gradient = np.frombuffer(helics.helicsInputGetBytes(receiving))
        helics.helicsPublicationPublishBytes(sending, optimizer.command(gradient).tobytes())
    helics.helicsFederateDisconnect(joined)
else:
    port = work.free_port()
    broker = helics.helicsCreateBroker("zmq", "", f"--federates=2 {LOOPBACK} --port={port}")
    with subprocess.Popen([sys.executable, *sys.argv, str(port)]):
        joined, sending, receiving = federate("plant", "optimizer", port)
        plant, u, began = work.Plant(size), np.zeros(size), time.perf_counter()
        for step in range(steps):
            helics.helicsPublicationPublishBytes(sending, plant.gradient(u).tobytes())
            helics.helicsFederateRequestTime(joined, step + 1)
            u = np.frombuffer(helics.helicsInputGetBytes(receiving))
        work.report(seconds=(time.perf_counter() - began) / steps)
        helics.helicsFederateDisconnect(joined)
    assert u.min() > 0.5
