"""One output as a sum of lags: its structure, its numbers and their errors."""
