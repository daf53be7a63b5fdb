"""Campaigns of many runs: attacks, margins, the UGAS test and sweeps."""
