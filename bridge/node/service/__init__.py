"""A node on a socket, as a long-running service."""
