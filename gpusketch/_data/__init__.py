"""From whatever the caller passes to a checked matrix, whose rows lie in one part or in Dask chunks."""
