"""A bare pyzmq echo of one vector between two processes: `python echo.py SIZE STEPS`."""

import subprocess
import sys
import time

import numpy as np
import work
import zmq

size, steps = map(int, sys.argv[1:3])
with zmq.Context() as context, context.socket(zmq.REP if sys.argv[3:] else zmq.REQ) as socket:
    socket.rcvtimeo = 30_000
    if sys.argv[3:]:
        socket.connect(sys.argv[3])
        for _ in range(steps + 1):
            socket.send(socket.recv())
    else:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with subprocess.Popen([sys.executable, *sys.argv, f"tcp://127.0.0.1:{port}"]):
            vector = np.ones(size)
            for step in range(steps + 1):
                socket.send(vector.tobytes())
                vector = np.frombuffer(socket.recv())
                if step == 0:
                    began = time.perf_counter()
            work.report(seconds=(time.perf_counter() - began) / steps)
