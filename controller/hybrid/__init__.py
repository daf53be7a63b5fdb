"""A solver for any hybrid system (C, F, D, G). docs/solver.md is its manual."""

from .arc import HybridArc, Stop
from .check import check
from .solver import solve
from .system import HybridSystem

__all__ = ["HybridArc", "HybridSystem", "Stop", "check", "solve"]
