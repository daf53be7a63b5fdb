"""A scenario's optimizer on a real plant, whose tags a gateway file names."""
