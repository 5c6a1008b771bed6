"""One solve on several workers. Each keeps a share of the partitions: their rows of the chain, and of every vector.

The solver runs here as ever, and so do the coarse rounds. A pass goes to the workers as its function, in which vectors
and coarse arrays stand for the workers' own. Only the values on rims travel with it, and the partitions' sums.
"""

import collections
import itertools
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.parcels import Packer, Unpacker
from ..runtime.runner import Runner
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, laid_out
from .operators import Operators, Part
from .vectors import Reading, Vector

# Rows for the workers wait until they are this many bytes.
_PARCEL = 1 << 25


class _Twin(NamedTuple):
    """What a worker makes its own from: a vector's `layout`, or a coarse array's width and type."""

    token: int
    layout: tuple[Any, ...]
    skipped: list[int] | None = None


class Share:
    """On a worker. Its coarse arrays have only the `rim`: the positions of its partitions' tails and halos."""

    def __init__(self, operators: Operators) -> None:
        parts = list(operators.factor.parts)
        links = {index: parts[index].links.load() for index in operators.share or ()}
        # NumPy's `unique` hashes, which takes ten times as long.
        rim = np.sort(np.concatenate([found for part in links.values() for found in part.values()]))
        self._rim = rim = rim[np.diff(rim, prepend=-1) > 0]
        for index, part in links.items():
            places = {name: np.searchsorted(rim, found).astype(np.uint32) for name, found in part.items()}
            parts[index] = replace(parts[index], links=ArraySet(laid_out(places), operators.arena, places))
        self.operators = replace(operators, factor=replace(operators.factor, parts=parts))
        self._tails = np.concatenate([part.tail() for part in self.operators.own])
        self._twins: dict[int, Any] = {}

    def __call__(self, message: tuple[list[int], bytes]) -> Any:
        """The tokens that are no longer used, and calls of our methods. Returns what the last one does."""
        for token in message[0]:
            self._twins.pop(token, None)
        calls = Unpacker(message[1], self._find).load()
        with np.errstate(all="ignore"):
            return [method(self, *arguments) for method, arguments in calls][-1]

    def _find(self, key: tuple[Any, ...]) -> Any:
        operators = self.operators
        if not key:
            return operators
        twin = _Twin(*key)
        if twin.token not in self._twins and len(twin.layout) == 2:
            self._twins[twin.token] = operators.arena.allocate((len(self._rim), twin.layout[0]), twin.layout[1])
        elif twin.token not in self._twins:
            counts, spare, *rest = twin.layout
            self._twins[twin.token] = Vector(operators.arena, self._masked(counts), self._masked(spare), *rest)
        return self._twins[twin.token].skipping(self._masked(twin.skipped)) if twin.skipped else self._twins[twin.token]

    def _masked(self, counts: list[int]) -> list[int]:
        return [count * (index in (self.operators.share or ())) for index, count in enumerate(counts)]

    def positions(self) -> tuple[Array, Array]:
        """Of its rim, and of its tails."""
        return self._rim, self._rim[self._tails]

    def hold(self, room: int) -> None:
        self.operators.hold(room)

    def each(self, work: Callable[[Part], Any], reads: Reading, backwards: bool, taken: list[Array]) -> tuple[Any, ...]:
        for mine, values in zip(reads.takes, taken, strict=True):
            mine[:] = values
        return self.operators.over_own(work, reads.start, backwards), [
            mine.take(self._tails, 0) for mine in reads.gives
        ]

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        return self.operators.in_turn(work, sums)

    def write(self, vector: Vector, part: int, at: int, rows: Array) -> None:
        vector.write(self.operators.parts[part], at, rows)

    def read(self, vector: Vector, part: int, at: int, count: int) -> Array:
        return vector.get(self.operators.parts[part])[at : at + count].copy()


def shares_of(operators: Operators, workers: int) -> list[range]:
    """Runs of partitions, as neighbours have most of their rims in common."""
    loads = np.cumsum([part.reduced_rows.bytes + part.count for part in operators.parts])
    cuts = np.unique([0, *np.searchsorted(loads, loads[-1] * np.arange(1, workers) / workers, "right"), len(loads)])
    return [range(*span) for span in itertools.pairwise(cuts.tolist())]


class Spread:
    """`operators` are the ones to solve with. `traffic` counts the bytes that were sent and received."""

    def __init__(self, operators: Operators, runner: Runner, addresses: list[str]) -> None:
        self.shares, self.traffic = shares_of(operators, len(addresses)), 0
        theirs = (replace(operators, share=share, threads=runner.threads_per_worker) for share in self.shares)
        makers: Any = [partial(Share, given) for given in theirs]
        self.actors, self.addresses = runner.actors(addresses[: len(makers)], makers), addresses
        self.operators = replace(operators, spread=self, threads=runner.threads)
        self._tokens, self._coarse, self._lock = itertools.count(), dict[int, _Twin](), threading.RLock()
        self._unused = [collections.deque[int]() for _ in self.shares]
        self._waiting, self._waiting_bytes = collections.defaultdict[int, list[Any]](list), 0
        found = self._call(Share.positions, dict.fromkeys(range(len(makers)), ()))
        self._rims, self._tails = zip(*found.values(), strict=True)

    def twin(self, owner: Any, *layout: Any) -> _Twin:
        """It lasts as long as its `owner`."""
        twin = _Twin(next(self._tokens), layout)
        for unused in self._unused:
            weakref.finalize(owner, unused.append, twin.token).atexit = False
        return twin

    def register(self, array: Array) -> Array:
        self._coarse[id(array)] = self.twin(array, array.shape[1], array.dtype)
        weakref.finalize(array, self._coarse.pop, id(array)).atexit = False
        return array

    def vector(self, arena: Arena, *layout: Any) -> Vector:
        return _SpreadVector(self, arena, *layout)

    def _call(self, method: Callable[..., Any], arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        """On some workers, after what waits for them."""
        with self._lock:
            calls, self._waiting, self._waiting_bytes = self._waiting, collections.defaultdict(list), 0
            for worker, given in arguments.items():
                calls[worker].append((method, given))
            messages = {}
            for worker, listed in calls.items():
                packed, unused = Packer(self._key_of).pack(listed), self._unused[worker]
                messages[worker] = [unused.popleft() for _ in range(len(unused))], packed
                self.traffic += len(packed)
            return self.actors.call(messages)

    def _key_of(self, value: Any) -> tuple[Any, ...] | None:
        """For what a worker has its own of. That of the operators is empty."""
        twin = value.twin if isinstance(value, _SpreadVector) else self._coarse.get(id(value))
        return tuple(twin) if twin else () if isinstance(value, Operators) else None

    def hold(self, room: int) -> None:
        self._call(Share.hold, dict.fromkeys(range(len(self.shares)), (room,)))

    def each(self, work: Callable[[Part], Any], reads: Reading, backwards: bool) -> list[Any]:
        taken = ([array.take(rim, 0) for array in reads.takes] for rim in self._rims)
        answers, results = (
            self._call(Share.each, {at: (work, reads, backwards, found) for at, found in enumerate(taken)}),
            [],
        )
        for worker, tails in enumerate(self._tails):
            results += answers[worker][0]
            for array, values in zip(reads.gives, answers[worker][1], strict=True):
                array[tails] = values
                self.traffic += values.nbytes
        return results

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        for worker in range(len(self.shares)):
            sums[:] = self._call(Share.in_turn, {worker: (work, sums)})[worker]
        return sums

    def _owner(self, part: Part) -> int:
        return next(worker for worker, share in enumerate(self.shares) if part.index in share)

    def write(self, vector: Vector, part: Part, at: int, rows: Array) -> None:
        with self._lock:
            self._waiting[self._owner(part)].append((Share.write, (vector, part.index, at, rows.copy())))
            self._waiting_bytes += rows.nbytes
            if self._waiting_bytes > _PARCEL:
                self._call(Share.write, {})

    def read(self, vector: Vector, part: Part, at: int, rows: Array) -> None:
        rows[:] = self._call(Share.read, {self._owner(part): (vector, part.index, at, len(rows))})[self._owner(part)]
        self.traffic += rows.nbytes


class _SpreadVector(Vector):
    """Outside a pass, as when it is loaded, its rows are sent and fetched."""

    def __init__(
        self, spread: Spread, arena: Arena, counts: list[int], spare: list[int], width: int, dtype: Any, resident: bool
    ) -> None:
        self._lay_out(arena, counts, spare, width, dtype)
        self._spread, self.twin = spread, spread.twin(self, counts, spare, width, dtype, resident)

    def skipping(self, rows: list[int]) -> Vector:
        other: Any = super().skipping(rows)
        other.twin, other.base = self.twin._replace(skipped=rows), self
        return other

    def get(self, part: Part) -> Array:
        rows = self.blank(part)
        self.read(part, 0, rows[: self._counts[part.index]])
        return rows

    def put(self, part: Part, rows: Array) -> None:
        self.write(part, 0, rows[: self._counts[part.index]])

    def read(self, part: Part, at: int, rows: Array) -> None:
        self._spread.read(self, part, at, rows)

    def write(self, part: Part, at: int, rows: Array) -> None:
        self._spread.write(self, part, at, rows)
