"""A fitted model on another event table."""
