"""Algorithms and the mathematics around them. No sockets, files or SimPy."""

from .algorithm import Algorithm, Measurement, Rates, State
from .algorithms import ALGORITHMS
from .inertial import Inertial
from .problem import Problem

__all__ = ["ALGORITHMS", "Algorithm", "Inertial", "Measurement", "Problem", "Rates", "State"]
