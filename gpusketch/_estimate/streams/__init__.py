"""Rows that come in batches and are seen once: running sums that can be merged, saved and turned into a record."""
