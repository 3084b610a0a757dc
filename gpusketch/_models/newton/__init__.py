"""Generalised linear models, by Newton steps with sketched or exact Hessians."""
