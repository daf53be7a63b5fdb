"""Scenarios, and the jobs that run them. docs/python.md is the manual."""

from .campaigns import compare, stress, sweep, tune
from .fitting import Fit, fit
from .results.result import Result
from .running import run, solve
from .scenario import Scenario
from .spec.errors import ScenarioError

__all__ = [
    "Fit",
    "Result",
    "Scenario",
    "ScenarioError",
    "compare",
    "fit",
    "run",
    "solve",
    "stress",
    "sweep",
    "tune",
]
