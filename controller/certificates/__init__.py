"""Convergence rates, certified by Le and Teel's LMIs (2021). Needs the `certify` extra."""

from .certificate import Certificate, certify

__all__ = ["Certificate", "certify"]
