"""Bounds on the error of an estimate, at a stated confidence. docs/method.md derives them.

Along any direction, estimate / truth = (estimate / pooled) · (pooled / truth), where "pooled" is the inverse of the
mean Gram matrix of all sketched rows. The first factor is known. The law of the second is measured on the witness.
"""
