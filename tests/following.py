"""Advice, followed to the letter."""

import re
import tomllib

from flowjump.scenarios.scenario import plan_of


def alternatives(advice):
    return advice.rpartition(": ")[2].split(", or ")


def followed(scenario, cure, bounds=(0.0, 100.0), gains=None):
    """The scenario with what one of the alternatives says, for the optimizer "a"."""
    keys, changes = plan_of(scenario).keys, {}
    if added := re.search(r"add (model = \{.*?\})", cure):
        changes |= tomllib.loads(added[1])
    for pattern, change in (
        (r"set learn = true", lambda _: {"model.learn": True}),
        (r"learn = false", lambda _: {"model.learn": False}),
        (r"with filter = (\S+)", lambda found: {"model.filter": float(found[1])}),
        (r"model's filter to (\S*\d)", lambda found: {"model.filter": float(found[1])}),
        (r"bounds on all", lambda _: {"limits.u_min": bounds[0], "limits.u_max": bounds[1]}),
        (r'use algorithm = "(.*?)"', lambda found: {"optimizers.a.algorithm": found[1]}),
        (r"use (hand-2)", lambda found: {"optimizers.a.algorithm": found[1]}),
        (
            r"its (gain|step) to (\S*\d)",
            lambda found: {f"optimizers.a.{found[1]}": float(found[2])},
        ),
        (r'\[gradient\] type = "(.*?)"', lambda found: {"gradient.type": found[1]}),
        (r'" and predict = false', lambda _: {"optimizers.a.predict": False}),
        (r"as H in \[gradient\]", lambda _: {"gradient": {"type": "fixed", "H": gains}}),
        (r"(?:allow it|run for about) (\S+) s", lambda found: {"duration": float(found[1])}),
        (r"leave out predict = false", lambda _: {"optimizers.a.predict": None}),
        (r"predict = false for (\w+)", lambda found: {f"optimizers.{found[1]}.predict": False}),
    ):
        changes |= change(found) if (found := re.search(pattern, cure)) else {}
    gone = re.search(r"without (.*?)\.?$", cure)
    for name in gone[1].split(" or ") if gone else ():
        changes["gradient" if name == "[gradient]" else f"optimizers.a.{name.split()[0]}"] = None
    assert changes, cure
    own = dict(keys["optimizers"]["a"])
    for path in [path for path in changes if path.startswith("optimizers.a.")]:
        own[path.rpartition(".")[2]] = changes.pop(path)
    changes["optimizers.a"] = {key: value for key, value in own.items() if value is not None}
    return scenario.replace(changes)
