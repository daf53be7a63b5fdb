"""The loop's bare arithmetic in NumPy, with no messages, events or scoring."""

import sys
import time

import work

steps = int(sys.argv[1])
plant, optimizer, began = work.Plant(10), work.Hand2(10), time.perf_counter()
for _ in range(steps):
    optimizer.command(plant.gradient(optimizer.x))
work.report(seconds=(time.perf_counter() - began) / steps)
