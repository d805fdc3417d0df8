"""Ways to get from a problem and a start to an estimate."""
