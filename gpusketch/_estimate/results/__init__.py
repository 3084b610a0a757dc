"""From sums to an `Estimate`: its record, its file, checkpoints and merging."""
