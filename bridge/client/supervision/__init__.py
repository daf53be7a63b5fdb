"""Limits, manual mode and faults on a real plant. Start reading at supervisor.py."""
