"""Stating the task: a plant, its cost and its limits."""
