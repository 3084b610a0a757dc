"""The chunks of a dask.array, in groups that one task reads one after another.

A group's chunks lie on one worker, so their sum crosses no wire. Where each lazy chunk is made by steps of its own, as
when it is read from a file, the group's task runs those steps itself, and so holds one chunk at a time.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.core
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode

from .._base.errors import import_extra
from .._base.types import Client, Matrix
from .lazy_chunks import Place
from .scheduling import Scheduler, fresh_name, homes_of, with_tasks

_GROUP_BYTES = 2**29  # of chunks that exist already, which their task must have in memory at once
_MEMORY_SHARE = 1 / 4  # of a worker's limit, for all its threads' groups. Dask spills from 0.6


@dataclass(frozen=True)
class Chunk:
    number: int
    place: Place
    key: Hashable
    steps: Mapping[Hashable, Any]  # the tasks that make it
    inputs: tuple[Hashable, ...]  # the keys that they start from

    def made(self, values: Mapping[Hashable, Any]) -> Matrix:
        given = {key: DataNode(key, values[key]) for key in self.inputs}
        chunk: Matrix = dask.core.get({**self.steps, **given}, [self.key])[0] if self.steps else values[self.key]
        self.place.require_shape(chunk)
        return chunk


@dataclass(frozen=True)
class Group:
    chunks: tuple[Chunk, ...]

    @property
    def inputs(self) -> list[Hashable]:
        return list(dict.fromkeys(key for chunk in self.chunks for key in chunk.inputs))


class Grouping(NamedTuple):
    groups: list[Group]
    graph: HighLevelGraph  # which makes their inputs
    senders: int


def places_of(name: str, heights: tuple[int, ...], *widths: int) -> list[Place]:
    offsets = itertools.accumulate(heights, initial=0)
    return [Place(name, offset, (height, *widths)) for offset, height in zip(offsets, heights, strict=False)]


def keys_and_graph(array: Any, *, fused: bool) -> tuple[list[Hashable], HighLevelGraph]:
    """Of the chunks that have rows. Fusing makes fewer tasks, but a step that two arrays share then runs for each."""
    chunks = array.to_delayed(optimize_graph=fused).ravel()
    keys = [chunk.key for chunk, height in zip(chunks, array.chunks[0], strict=True) if height]
    return keys, chunks[0].dask


def _is_future(node: Any) -> bool:
    return hasattr(node, "result") and hasattr(node, "key")


def _dependencies(nodes: Mapping[Hashable, Any], key: Hashable) -> set[Hashable]:
    """A task may name a future that its graph no longer lists."""
    node = nodes.get(key)
    if node is None or _is_future(node):
        return set()
    return set(node.dependencies if hasattr(node, "dependencies") else dask.core.get_dependencies(nodes, key)) - {key}


def _with_own_steps(keys: list[Hashable], places: list[Place], graph: HighLevelGraph) -> list[Chunk] | None:
    """None if two chunks share a step, as after a shuffle, or if a step asks for a worker of its own kind."""
    if any(layer.annotations for layer in graph.layers.values()):
        return None
    nodes, owners, chunks = dict(graph), dict[Hashable, int](), []
    for number, (top, place) in enumerate(zip(keys, places, strict=True)):
        steps, inputs, waiting = {}, dict[Hashable, None](), [top]
        while waiting:
            node = nodes.get(key := waiting.pop())
            needs = _dependencies(nodes, key)
            if not needs and (_is_future(node) or not dask.core.istask(node)):
                inputs[key] = None
            elif owners.setdefault(key, number) != number:
                return None
            elif key not in steps:
                steps[key] = node
                waiting += needs
        chunks.append(Chunk(number, place, top, steps, tuple(inputs)))
    return chunks


def _runs(chunks: list[Chunk], count: int) -> Iterator[Group]:
    """That many groups of about equal height."""
    ends = np.cumsum([chunk.place.shape[0] for chunk in chunks])
    middles = ends - np.diff(ends, prepend=0) / 2
    owners = (middles * count // ends[-1]).tolist()
    for _, run in itertools.groupby(zip(owners, chunks, strict=True), lambda pair: pair[0]):
        yield Group(tuple(chunk for _, chunk in run))


def _group_bytes(client: Client | None, threads: int) -> float:
    workers = {} if client is None else client.scheduler_info()["workers"]
    limits = (_MEMORY_SHARE * worker["memory_limit"] / threads for worker in workers.values() if worker["memory_limit"])
    return min([_GROUP_BYTES, *limits])


def grouped(array: Any, places: list[Place], scheduler: Scheduler) -> Grouping:
    keys, graph = keys_and_graph(array, fused=True)
    threads, client = scheduler.threads(), scheduler.client
    senders = min(max(len(threads), 2), len(keys))
    chunks = _with_own_steps(keys, places, graph) if threads else None
    if chunks is None:
        alone = (Chunk(k, places[k], key, {}, (key,)) for k, key in enumerate(keys))
        return Grouping([Group((chunk,)) for chunk in alone], graph, senders)

    users = Counter(key for chunk in chunks for key in chunk.inputs)
    futures = [] if client is None else import_extra("distributed", "dask").futures_of(array)
    homes = homes_of(client, futures) if futures else {}
    by_home: dict[str | None, list[Chunk]] = defaultdict(list)
    for chunk in chunks:
        held = [key for key in chunk.inputs if key in homes]
        by_home[homes[min(held, key=users.__getitem__)] if held else None].append(chunk)

    most, groups = _group_bytes(client, max(threads.values())), list[Group]()
    for home, own in by_home.items():
        existing = (chunk for chunk in own if client is not None and any(users[key] == 1 for key in chunk.inputs))
        size = sum(math.prod(chunk.place.shape) for chunk in existing) * array.dtype.itemsize
        lanes = sum(threads.values()) if home is None else threads.get(home, 1)
        groups += _runs(own, lanes * max(math.ceil(size / most / lanes), 1))
    inputs = {key: graph[key] for key in users if key in graph}
    return Grouping(groups, with_tasks(None, fresh_name("inputs"), inputs), senders)
