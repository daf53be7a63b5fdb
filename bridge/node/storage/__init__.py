"""A node's stored state, and its journal."""
