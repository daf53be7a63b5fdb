"""The one rule that matches labels to a plant's variables, for files, pandas and clients."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from .names import listing

Headings = Sequence[Sequence[str]]
"""For each row or column, all that it is called."""

_IN, _OUT = "inputs", "outputs"
AXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("u0", "u_ref", "r", "u_min", "u_max", "rate", "scale", "dither"), (_IN,)),
    **dict.fromkeys(("safe", "manual", "velocity", "gradient", "inputs", "min", "max"), (_IN,)),
    **dict.fromkeys(("rate_down", "gain", "time_constants", "dead_times", "about"), (_IN,)),
    **dict.fromkeys(("y_ref", "q", "y_min", "y_max", "offset", "priority", "coast"), (_OUT,)),
    **dict.fromkeys(("outputs", "output_gradient"), (_OUT,)),
    **dict.fromkeys(("H", "D", "delay", "sensitivity"), (_OUT, _IN)),
    **dict.fromkeys(("R", "hessian"), (_IN, _IN)),
    **dict.fromkeys(("direction", "resolution", "width"), ("entries",)),
    "levels": ("", "entries"),
    "plane": ("", _IN),
    **dict.fromkeys(("load", "loads"), ("loads",)),
    "Q": (_OUT, _OUT),
    "A": ("states", "states"),
    "B": ("states", _IN),
    "C": (_OUT, "states"),
    "E": ("states", "loads"),
    "x0": ("states",),
    "objective.A": ("observations", _OUT),
    "b": ("observations",),
}
"""What runs along each axis of a key's value. "entries" are a disturbance's or a fault's own."""


class Labels:
    """Labels that name no variable keep the order in which they first came."""

    def __init__(self) -> None:
        self._firsts: dict[tuple[str, frozenset[str]], list[str]] = {}

    def order(self, side: str, names: Sequence[str], labels: Headings) -> tuple[list[int], str]:
        """The entry for each variable, and a note if that is a guess. Raises ValueError."""
        found, by_name = assign(names, labels) if names else (None, False)
        titles, given = [" ".join(each[-2:])[:300] for each in labels], list(range(len(labels)))
        if found and by_name and len(set(found)) == len(found):
            return found, ""
        # Numbers, as in u0 and u1, say no more than the order does.
        numbers = [int(n[1]) for title in titles if (n := re.fullmatch(r"\D{0,8}(\d+)", title))]
        counting = numbers in (given, [i + 1 for i in given])
        if len(labels) < 2 or not any(labels) or (counting and found in (None, given)):
            return given, ""
        if not any(resembling(name, labels) for name in names):
            first = self._firsts.setdefault((side, frozenset(titles)), titles)
            found = [*map(titles.index, first)] if len(set(titles)) == len(titles) else given
        elif not found or len(set(found)) < len(found):
            raise ValueError(
                f"its labels are {listing(map(repr, titles))}, which does not say which is which "
                f"of {listing(names)}. Use those names"
            )
        unnamed = all(re.fullmatch(r"[uy]\d+", name) for name in names)
        if len(found) != len(names) or (unnamed and found == given):
            return found, ""
        return found, f"reads {pairing(names, [repr(titles[i]) for i in found])}"


def tidy(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return plain.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'").strip()


def split_unit(heading: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", heading[:300].strip())
    return (found[1], found[2].strip()) if found else (heading.strip(), "")


def words(heading: str) -> list[str]:
    """Those of "Unit1/flowRate.PV" are unit, 1, flow, rate and pv."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:300])
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def called(name: str, headings: Headings) -> list[int]:
    """The columns of this name. Its case and its unit matter only where they tell two apart."""
    wanted = tidy(name)
    key = bare(wanted)
    found = [i for i, names in enumerate(headings) if key in map(bare, names)]
    forms: tuple[Callable[[str], str], ...] = (str, str.casefold, lambda n: split_unit(n)[0])
    for form in forms if len(found) > 1 else ():
        if closer := [i for i in found if form(wanted) in map(form, headings[i])]:
            return closer
    return found


def resembling(name: str, headings: Headings) -> list[int]:
    """The columns that have this name within theirs, as FIC101.flow.PV and Flowrate have flow."""
    wanted = " ".join(words(split_unit(tidy(name))[0]))
    spelt = [[f" {' '.join(words(split_unit(n)[0]))} " for n in names] for names in headings]
    for part in (f" {wanted} ", *[f" {wanted}"] * bool(re.search(r"[^\W\d]{3}$", wanted))):
        if found := [i for i, names in enumerate(spelt) if any(part in n for n in names)]:
            return found
    return []


def assign(variables: Sequence[str], headings: Headings) -> tuple[list[int] | None, bool]:
    """A column for each variable, or None if the headings do not allow one; and whether by name.

    Names that fail are put aside for the columns' order, as long as none speaks against it.
    """
    index: dict[str, list[int]] = {}
    for i, names in enumerate(headings):
        for key in set(map(bare, names)):
            index.setdefault(key, []).append(i)
    found = []
    for name in variables:
        near = index.get(bare(name), [])
        found.append([near[i] for i in called(name, [headings[i] for i in near])])
    if all(len(each) == 1 for each in found):
        return [each[0] for each in found], True
    taken = {each[0] for each in found if len(each) == 1}
    if len(variables) * len(headings) <= 10**5:
        found = [
            each or [i for i in resembling(name, headings) if i not in taken]
            for name, each in zip(variables, found, strict=True)
        ]
    single = [each[0] for each in found if len(each) == 1]
    if len(set(single)) == len(variables):
        return single, False
    if len(headings) == len(variables) and all(i in f for i, f in enumerate(found) if f):
        return list(range(len(variables))), False
    return None, False


def pairing(variables: Sequence[str], headings: Sequence[str]) -> str:
    return listing(f"{label} as {name}" for name, label in zip(variables, headings, strict=True))


def bare(name: str) -> str:
    """Without its unit and its case."""
    return split_unit(tidy(name))[0].casefold()
