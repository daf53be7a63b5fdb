"""`flowjump reproduce`: the five papers' examples and figures, computed again."""

from ...controller.names import unknown
from ...plants.progress import Progress
from ..results.result import Result
from ..spec.errors import ScenarioError
from . import kolarijani_2018, kolarijani_2020, le_teel, poveda_li, uniting
from .findings import VERDICTS, Findings

PAPERS = {
    "poveda-li": poveda_li.reproduce,
    "le-teel": le_teel.reproduce,
    "kolarijani-2018": kolarijani_2018.reproduce,
    "kolarijani-2020": kolarijani_2020.reproduce,
    "uniting": uniting.reproduce,
}

_ALIASES = {"hustig-schultz-sanfelice": "uniting"}


def reproduce(name: str | None, progress: Progress) -> Result:
    names = list(PAPERS) if name is None else [_ALIASES.get(name, name)]
    if names[0] not in PAPERS:
        raise ScenarioError(unknown("paper", names[0], PAPERS))
    findings: dict[str, Findings] = {}
    for each in names:
        progress(each, len(findings), len(names))
        findings[each] = PAPERS[each]()
    summary = {
        "kind": "reproduce",
        "scenario": name or "all five papers",
        "description": VERDICTS,
        "papers": {each: found.summary() for each, found in findings.items()},
        "runs": {each: {} for each in findings},
    }
    return Result(summary, {each: found.curves for each, found in findings.items()}, {})
