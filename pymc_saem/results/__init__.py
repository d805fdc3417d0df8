"""The result of a fit: its groups, its summary, tests on it, and its file."""
