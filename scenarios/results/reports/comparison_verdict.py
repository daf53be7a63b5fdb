"""The sentence that says which optimizer is the fastest at equal robustness."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .comparison_text import labelled_points
from .tables import number

Standing = Mapping[str, Any]

_MEASURES = {"worst_error": "worst error", "delay_margin": "delay margin"}
_MOST_NAMES, _MOST_LEADS = 4, 4


def verdict(runs: Mapping[str, Any], standings: Mapping[str, Standing | None]) -> str:
    settled = [name for name, run in runs.items() if run["points"]]
    if not settled:
        return "No optimizer settled reliably at any gain, so there is nothing to compare."
    if len(settled) == 1:
        points = labelled_points(settled[0], runs[settled[0]])
        label, point = min(points, key=lambda each: each[1]["settling_time"])
        clauses = [
            f"there is no rival to compare {settled[0]} with, and its fastest point, {label}, "
            f"settles at {number(point['settling_time'], 4)} s"
        ]
    else:
        clauses = [_comparison(standings), *_caveats(standings)]
    if unsettled := [name for name in runs if name not in settled]:
        clauses.append(f"{_names(unsettled)} settled reliably at no gain that was tried")
    text = "; ".join(clauses)
    return f"{text[0].upper()}{text[1:]}."


def _comparison(standings: Mapping[str, Standing | None]) -> str:
    known = {key: each for key, each in standings.items() if each}
    if len(known) > 1 and all(each["overlap"] for each in known.values()):
        stretches = [(key, each, own) for key, each in known.items() for own in each["stretches"]]
        if len(leads := {_lead(stretch) for *_, stretch in stretches}) == 1:
            return f"{' and '.join(_at_equal(*each) for each in stretches)}, {leads.pop()}"
    leaders = [*map(_always_fastest, known.values())]
    disagree = len(leaders) > 1 and all(leaders) and not set.intersection(*leaders)
    clauses = (_clause(key, standing) for key, standing in standings.items())
    return "the two measures disagree: " * disagree + "; ".join(clauses)


def _caveats(standings: Mapping[str, Standing | None]) -> Iterator[str]:
    if "worst_error" not in standings:
        yield "the scenario has no disturbance, so there is no worst error to compare"
    # Any optimizer gains delay margin by slowing down, but its worst error has a floor.
    elif (errors := standings["worst_error"]) and errors["overlap"] and errors["most_robust"]:
        floor = number(errors["stretches"][0]["from"])
        yield f"only {errors['most_robust']} was found to keep the worst error below {floor}"


def _always_fastest(standing: Standing) -> set[str]:
    return set.intersection(*(set(stretch["fastest"]) for stretch in standing["stretches"]))


def _clause(key: str, standing: Standing | None) -> str:
    measure = _MEASURES[key]
    if standing is None:
        return f"fewer than two optimizers have a {measure} to compare"
    stretches = standing["stretches"]
    if not standing["overlap"]:
        return (
            f"the curves do not overlap in {measure}, where {standing['most_robust']} is the most "
            f"robust, and at top speed {_lead(stretches[0])}"
        )
    return ", but ".join(f"{_at_equal(key, standing, own)}, {_lead(own)}" for own in stretches)


def _at_equal(key: str, standing: Standing, stretch: Mapping[str, Any]) -> str:
    ends = sorted([stretch["from"], stretch["to"]])
    extent = _range(*("≥ " * (end == standing["ceiling"]) + number(end) for end in ends))
    return f"at equal {_MEASURES[key]} ({extent}{' s' * (key == 'delay_margin')})"


def _lead(stretch: Mapping[str, Any]) -> str:
    (first, *tied), leads = stretch["fastest"], stretch["leads"]
    if not leads:
        return f"{_names(sorted([first, *tied]))} tie"
    parts = [f"{_times(lead)} as fast as {lead['over']}" for lead in leads[:_MOST_LEADS]]
    if rest := [lead["over"] for lead in leads[_MOST_LEADS:]]:
        parts.append(f"ahead of {_names(rest)}")
    ties = f"ties with {_names(tied)}, and " if tied else ""
    return f"{first} {ties}is {_listed(parts)}"


def _times(lead: Mapping[str, Any]) -> str:
    least, most = (number(lead[key], 2) for key in ("least", "most"))
    return f"{_range(least, most)} times"


def _range(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _names(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} others"]
    return _listed(names)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
