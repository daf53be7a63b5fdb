"""Which heading belongs to which of a plant's variables."""

import re
from collections.abc import Callable, Sequence

from .numbers import tidy

Headings = Sequence[Sequence[str]]
"""For each column, all that it is called."""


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
    pairs = [f"{heading} as {name}" for name, heading in zip(variables, headings, strict=True)]
    return listing(pairs, 8)


def listing(items: Sequence[str], most: int = 30) -> str:
    return ", ".join(item[:80] for item in items[:most]) + ", …" * (len(items) > most)


def bare(name: str) -> str:
    """Without its unit and its case."""
    return split_unit(tidy(name))[0].casefold()
