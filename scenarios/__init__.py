"""Scenarios, and the jobs that run them. docs/python.md is the manual."""

from .errors import ScenarioError
from .lab.stress import stress
from .lab.sweep import sweep
from .result import Result
from .running import run, solve
from .scenario import Scenario

__all__ = ["Result", "Scenario", "ScenarioError", "run", "solve", "stress", "sweep"]
