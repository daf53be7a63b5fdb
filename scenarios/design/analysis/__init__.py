"""Analysing a task: its optimum, its curvature and its lag."""
