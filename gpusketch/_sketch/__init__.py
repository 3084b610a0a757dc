"""Leverage scores, and the families of sketches that draw by them or without them."""
