"""Keeping a solution within the span of A's rows.

The solution of least norm lies there, and so does every ridge solution. Outside it only the ridge holds x in
place, and a small ridge is no match for the rounding in a gradient.
"""

from .._base.device import to_host
from .._base.types import HostArray
from .factor import Factor
from .graded import graded_qr

_TRUSTED_AMPLIFICATION = 3.0  # rounding moves x along a null direction by about eps times its square


def may_be_dependent(factor: Factor, ridge: float, limit: float = _TRUSTED_AMPLIFICATION) -> bool:
    """Whether the factor, which includes the ridge, leaves room for dependent columns that matter."""
    ridges_share = factor.rank - factor.effective_dimension(ridge)  # each dependence adds 1
    return bool(factor.null.size) or (ridges_share > 0.5 and factor.amplification > limit)


def row_space_of(unridged: Factor) -> HostArray | None:
    """An orthonormal basis, or None if the rows span everything."""
    if not unridged.null.size:
        return None
    if not unridged.rank:
        return to_host(unridged.whitener)
    return graded_qr(to_host(unridged.root)).row_space()[0]


def projected(root: HostArray, space: HostArray | None) -> HostArray:
    return root if space is None else space @ (space.T @ root)
