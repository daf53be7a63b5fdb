"""Deriving whatever a scenario leaves out of an optimizer. Start reading at designer.py."""
