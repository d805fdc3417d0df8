"""The problem that the algorithms see, its shards, and where their work runs."""
