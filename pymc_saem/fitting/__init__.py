"""`fit`: its starts, its checkpoints and its interruption."""
