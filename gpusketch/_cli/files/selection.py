"""Which of a file's columns are read, and which of those hold labels and not numbers."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._base.errors import listing
from .limits import check_columns
from .options import ReadOptions, Role

_MOST_LISTED = 30  # in a message


class Selection(NamedTuple):
    positions: Sequence[int]  # of the matrix's columns, and then of one for each role
    labelled: frozenset[int]  # the places in `positions` of the columns that hold labels


@dataclass(frozen=True)
class Columns:
    """What a file offers."""

    count: int
    names: Sequence[str] | None = None
    texts: Collection[int] = ()  # the columns that hold text
    unwanted: Collection[int] = ()  # those that are read only if they are asked for
    positions_first: bool = False  # whether a number is a position even where it is a name too

    def select(self, options: ReadOptions) -> Selection:
        roles = [(role, self._one(role.value, name, options)) for role, name in options.roles]
        factors = self.positions("--categorical", options.categorical, options) if options.categorical else []
        factors += self.positions("--absorb", options.absorb, options) if options.absorb else []
        positions = self._for_the_matrix(options, factors, roles)
        is_factor = {*factors, *(self.texts if options.categorical == "" else ())}
        labelled = {k for k, j in enumerate(positions) if j in is_factor} if is_factor else set()
        for k, (role, j) in enumerate(roles, len(positions)):
            if role is Role.CLUSTER or (role is Role.RESPONSE and (j in is_factor or j in self.texts)):
                labelled.add(k)
        return Selection([*positions, *(j for _, j in roles)] if roles else positions, frozenset(labelled))

    def _for_the_matrix(self, options: ReadOptions, factors: list[int], roles: list[tuple[Role, int]]) -> Sequence[int]:
        left_out = set(self.positions("--exclude", options.exclude, options) if options.exclude else ())
        left_out |= {j for role, j in roles if role is Role.RESPONSE}
        wanted: Sequence[int]
        if options.columns is None:
            left_out |= {*self.unwanted, *(j for _, j in roles)} - {*factors}
            check_columns(self.count - len(left_out), options)
            wanted = range(self.count)
        else:
            wanted = self.positions("--columns", options.columns, options)
            wanted = [*wanted, *(j for j in dict.fromkeys(factors) if j not in wanted)]
        positions = [j for j in wanted if j not in left_out] if left_out else wanted
        if not positions:
            raise ValueError("no column is left for the matrix; see --columns and --exclude")
        return positions

    def _one(self, flag: str, name: str, options: ReadOptions) -> int:
        found = self.positions(flag, (name,), options)
        if len(found) > 1:
            raise ValueError(f"{flag} takes one column, and {name!r} names {len(found)}")
        return found[0]

    def positions(self, flag: str, listed: str | tuple[str, ...], options: ReadOptions) -> list[int]:
        """For names, positions from 0, and inclusive ranges such as 2-5. In one string, commas separate them."""
        found: list[int] = []
        for item in map(str.strip, listed.split(",")) if isinstance(listed, str) else listed:
            span = self._span(item)
            if self.names is not None and item in self.names and not (span and self.positions_first):
                if (copies := self.names.count(item)) > 1:
                    raise ValueError(f"{copies} columns are named {item!r}; give {flag} their positions")
                found.append(self.names.index(item))
            elif span:
                check_columns(len(found) + len(span), options)
                found += span
            else:
                raise ValueError(f"{flag} has {item!r}, but the columns are 0 to {self.count - 1}{self._listing()}")
        return found

    def _span(self, item: str) -> range:
        """Empty if the item is no position or range within the file."""
        if not (ends := re.fullmatch(r"(\d+)(?:-(\d+))?", item)):
            return range(0)
        first = int(ends[1])
        last = int(ends[2] or ends[1])
        return range(first, last + 1) if last < self.count else range(0)

    def _listing(self) -> str:
        if not self.names:
            return ""
        shown = [name[:40] for name in self.names[:_MOST_LISTED]]
        return f", named {listing(shown, self.count)}"
