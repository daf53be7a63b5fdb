"""Draw tutorial-gateway.png from the standard error of the tutorial's two runs of the gateway.

python tutorial_gateway.py ADVISORY.log AUTO.log
"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

PERIOD = 0.5
ZONES = {"front": "#0072b2", "back": "#d55e00"}
LIMITS = {200: "front's upper limit", 160: "back's lower limit"}


def steps(log: str) -> list[dict]:
    events = map(json.loads, Path(log).read_text("utf-8").splitlines())
    return [event for event in events if event["event"] == "step"]


def draw(advisory: list[dict], auto: list[dict]) -> Figure:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    both, switch = advisory + auto, PERIOD * len(advisory)
    t = PERIOD * np.arange(len(both))
    for zone, colour in ZONES.items():
        heater, style = f"{zone}_heater", {"color": colour, "drawstyle": "steps-post"}
        advice = [step["commands"][heater] for step in advisory]
        above.plot(t, [step["outputs"][zone] for step in both], color=colour, label=zone)
        below.plot(t, [step["inputs"][heater] for step in both], label=zone, **style)
        below.plot(t[: len(advice)], advice, linestyle="dashed", linewidth=1, **style)
    below.plot([], "k--", linewidth=1, label="advice, not written")
    for limit, words in LIMITS.items():
        above.axhline(limit, color="black", linestyle="dotted", linewidth=1)
        above.text(0.3, limit - 3, words, va="top", fontsize=9)
    for mode, middle in (("advisory", switch / 2), ("auto", (switch + t[-1]) / 2)):
        above.text(middle, 1.02, mode, ha="center", transform=above.get_xaxis_transform())
    for axes, label in ((above, "temperature [°C]"), (below, "heater [%]")):
        axes.axvspan(0, switch, color="#eeeeee")
        axes.set(ylabel=label, xlim=(0, t[-1]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower right", ncols=3, frameon=False)
    below.set_xlabel("time [s]")
    return figure


if __name__ == "__main__":
    draw(*map(steps, sys.argv[1:])).savefig(Path(__file__).with_name("tutorial-gateway.png"))
