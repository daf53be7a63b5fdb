"""What one cell says: a number, a state, a date or a time."""
