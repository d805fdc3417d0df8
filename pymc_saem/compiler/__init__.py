"""One subject's log density as a graph of scalar operations, which either back end can run."""
