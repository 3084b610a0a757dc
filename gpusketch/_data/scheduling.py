"""Running tasks on Dask, with or without a cluster, and adding up their results where they lie."""

import functools
import operator
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias

import dask.array
import dask.base
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from .._base.errors import import_extra
from .._base.threads import thread_count
from .._base.types import Client, T
from .transport import bytes_in

_FAN_IN = 4  # partial sums that one task adds, and so holds at once
Result: TypeAlias = Any  # a task's result: a future on a cluster, and otherwise the value itself


@dataclass(frozen=True)
class Sealed(Generic[T]):
    """An argument or a result that Dask does not look into. It does see its size, by which it moves and spills."""

    content: T

    def __add__(self, other: "Sealed[Any]") -> "Sealed[Any]":
        with np.errstate(over="ignore", invalid="ignore"):
            return Sealed(self.content + other.content)

    def __sizeof__(self) -> int:
        return bytes_in(self.content)


def add_up(*parts: T) -> T:
    return functools.reduce(operator.add, parts)


def _tree(client: Client, futures: list[Result], **where: Any) -> Result:
    while len(futures) > 1:
        batches = (futures[at : at + _FAN_IN] for at in range(0, len(futures), _FAN_IN))
        futures = [client.submit(add_up, *some, pure=False, **where) if some[1:] else some[0] for some in batches]
    return futures[0]


def homes_of(client: Client, futures: list[Result]) -> dict[Hashable, str]:
    """The worker that holds each, once all are done."""
    import_extra("distributed", "dask").wait(futures)
    return {key: min(holders) for key, holders in client.who_has(futures).items() if holders}


def sum_on_cluster(client: Client, futures: list[Result], *, direct: bool = False) -> Any:
    """Each worker adds up its own, and sends once: into a tree, or if that is `direct` to the client."""
    if len(futures) > 1 and len(futures) > len(client.nthreads()):
        homes, by_home = homes_of(client, futures), defaultdict(list)
        for future in futures:
            by_home[homes.get(future.key)].append(future)
        futures = [
            _tree(client, own, **({"workers": [home], "allow_other_workers": True} if home else {}))
            for home, own in by_home.items()
        ]
    return add_up(*client.gather(futures)) if direct else _tree(client, futures).result()


def with_tasks(graph: HighLevelGraph | None, name: str, tasks: Mapping[Any, Task]) -> HighLevelGraph:
    layers, dependencies = ({}, {}) if graph is None else (graph.layers, graph.dependencies)
    return HighLevelGraph({**layers, name: tasks}, {**dependencies, name: set(layers)})


def fresh_name(kind: str) -> str:
    return f"gpusketch_{kind}-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class Scheduler:
    client: Client | None

    @classmethod
    def of(cls, client: Client | None) -> "Scheduler":
        """The caller's client, or else the one that Dask itself would use."""
        default = getattr(dask.base.get_scheduler(), "__self__", None)
        return cls(client or (default if hasattr(default, "who_has") else None))

    def threads(self) -> dict[str, int]:
        """Of each worker."""
        return {"": thread_count()} if self.client is None else dict(self.client.nthreads())

    def start(
        self, function: Callable[..., Any], arguments: list[tuple[Any, ...]], graph: HighLevelGraph | None = None
    ) -> list[Result]:
        """One task for each tuple. `graph` makes the keys that their `TaskRef`s name."""
        name = fresh_name(function.__name__.strip("_"))
        tasks = {(name, k): Task((name, k), function, *own) for k, own in enumerate(arguments)}
        return self.run(with_tasks(graph, name, tasks), list(tasks))

    def run(self, graph: HighLevelGraph, keys: list[Any]) -> list[Result]:
        if self.client is not None:
            return list(self.client.get(graph, keys, sync=False))
        return list(dask.base.get_scheduler(cls=dask.array.Array)(graph, keys))

    def gather(self, held: list[Result]) -> list[Any]:
        return held if self.client is None else list(self.client.gather(held))

    def total(self, held: list[Result], *, direct: bool = False) -> Any:
        return add_up(*held) if self.client is None else sum_on_cluster(self.client, held, direct=direct)
