"""The full record of a single run."""
