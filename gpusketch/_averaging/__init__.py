"""From a prepared matrix to a plan, and from the plan to running sums of inverses, here or on Dask workers."""
