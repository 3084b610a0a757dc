"""Measuring the inversion bias of several sketches on one matrix."""
