"""One solve on several workers. Each keeps a share of the partitions: their rows of the chain, and of every vector.

The solver runs here as ever, and so do the coarse rounds. A pass goes to the workers as its function, in which vectors
and coarse arrays stand for the workers' own. Only the values on rims travel with it, and the partitions' sums.
"""

import collections
import itertools
import pickle
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.parcels import Packer, Unpacker
from ..runtime.runner import Runner
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.lanes import lanes_of
from ..store.arrays import ArraySet, laid_out
from .operators import NO_INDEX, Operators, Part
from .vectors import Reading, Stretch, Vector

# Rows travel in parcels of about this size: a call costs as much as 3 MB, and Dask's buffers are not in the arena.
_PARCEL = 1 << 23
# Stretches, with their partitions by number.
_Places = list[tuple[int, int, slice]]


class _Twin(NamedTuple):
    """What a worker makes its own from: a vector's `layout`, or a coarse array's width and type."""

    token: int
    layout: tuple[Any, ...]
    skipped: list[int] | None = None


class Share:
    """On a worker. Its coarse arrays have only the `rim`: the positions of its partitions' tails and halos."""

    def __init__(self, packed: bytes, share: range) -> None:
        operators: Operators = replace(pickle.loads(packed), share=share)
        parts = list(operators.factor.parts)
        links = {index: parts[index].links.load() for index in share}
        # NumPy's `unique` hashes, which takes ten times as long.
        rim = np.sort(np.concatenate([found for part in links.values() for found in part.values()]))
        self._rim = rim = rim[np.diff(rim, prepend=-1) > 0]
        for index, part in links.items():
            places = {name: np.searchsorted(rim, found).astype(np.uint32) for name, found in part.items()}
            parts[index] = replace(parts[index], links=ArraySet(laid_out(places), operators.arena, places))
        self.operators = replace(operators, factor=replace(operators.factor, parts=parts))
        self._tails = np.sort(np.concatenate([part.tail() for part in self.operators.own]))
        self._twins: dict[int, Any] = {}

    def __call__(self, message: tuple[list[int], bytes, tuple[Any, ...]]) -> Any:
        """The tokens that are no longer used, a call of one of our methods, and its arguments for this worker alone."""
        unused, call, own = message
        for token in unused:
            self._twins.pop(token, None)
        method, common = Unpacker(call, self._find).load()
        with np.errstate(all="ignore"):
            return method(self, *common, *own)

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

    def each(self, work: Callable[[Part], Any], reads: Reading, backwards: bool, *taken: Array) -> tuple[Any, ...]:
        for mine, values in zip(reads.takes, taken, strict=True):
            mine[:] = values
        # As one array, since Dask would make a frame of each.
        results = np.array(self.operators.over_own(work, reads.start, backwards))
        return results, [_picked(self.operators.arena, mine, self._tails) for mine in reads.gives]

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        return self.operators.in_turn(work, sums)

    def write(self, vector: Vector, places: _Places, rows: Array) -> None:
        vector.write_slab(self._stretches(places), rows)

    def read(self, vector: Vector, places: _Places, shape: tuple[int, int], dtype: Any) -> Array:
        vector.read_slab(self._stretches(places), rows := self.operators.arena.allocate(shape, dtype))
        return rows

    def _stretches(self, places: _Places) -> list[Stretch]:
        return [Stretch(self.operators.parts[part], at, span) for part, at, span in places]


def _picked(arena: Arena, array: Array, positions: Array) -> Array:
    rows = arena.allocate((len(positions), array.shape[1]), array.dtype)
    updates.move(array, positions, rows, NO_INDEX, len(rows), lanes_of(rows))
    return rows


def _for_kernels(received: Array) -> Array:
    """Dask leaves an array wherever it stood in the message."""
    return np.require(received, requirements=["ALIGNED", "WRITEABLE"])


def shares_of(operators: Operators, workers: int) -> list[range]:
    """Runs of partitions, as neighbours have most of their rims in common."""
    loads = np.cumsum([part.reduced_rows.bytes + part.count for part in operators.parts])
    cuts = np.unique([0, *np.searchsorted(loads, loads[-1] * np.arange(1, workers) / workers, "right"), len(loads)])
    return [range(*span) for span in itertools.pairwise(cuts.tolist())]


class Spread:
    """`operators` are the ones to solve with. `traffic` counts the bytes that were sent and received."""

    def __init__(self, operators: Operators, runner: Runner, addresses: list[str]) -> None:
        self.shares, self.traffic = shares_of(operators, len(addresses)), 0
        packed = pickle.dumps(replace(operators, threads=runner.threads_per_worker))
        makers: Any = [partial(Share, packed, share) for share in self.shares]
        self.actors, self.addresses = runner.actors(addresses[: len(makers)], makers), addresses
        self.operators = replace(operators, spread=self, threads=runner.threads)
        self._tokens, self._coarse, self._lock = itertools.count(), dict[int, _Twin](), threading.Lock()
        self._unused = [collections.deque[int]() for _ in self.shares]
        self._owners = [worker for worker, share in enumerate(self.shares) for _ in share]
        found = self._call(Share.positions, ()).values()
        self._rims, self._tails = zip(*(map(_for_kernels, pair) for pair in found), strict=True)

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

    def _call(
        self, method: Callable[..., Any], common: tuple[Any, ...], own: dict[int, tuple[Any, ...]] | None = None
    ) -> dict[int, Any]:
        """On all workers, or those with arguments of their `own`. Dask sends the arrays among these without a copy."""
        call, messages = Packer(self._key_of).pack((method, common)), {}
        with self._lock:
            for worker, given in (own or dict.fromkeys(range(len(self.shares)), ())).items():
                unused = self._unused[worker]
                messages[worker] = [unused.popleft() for _ in range(len(unused))], call, given
                self.traffic += len(call) + sum(getattr(value, "nbytes", 0) for value in given)
            return self.actors.call(messages)

    def _key_of(self, value: Any) -> tuple[Any, ...] | None:
        """For what a worker has its own of. That of the operators is empty."""
        twin = value.twin if isinstance(value, _SpreadVector) else self._coarse.get(id(value))
        return tuple(twin) if twin else () if isinstance(value, Operators) else None

    def hold(self, room: int) -> None:
        self._call(Share.hold, (room,))

    def each(self, work: Callable[[Part], Any], reads: Reading, backwards: bool) -> Array:
        arena, results = self.operators.arena, []
        taken = {at: tuple(_picked(arena, array, rim) for array in reads.takes) for at, rim in enumerate(self._rims)}
        for worker, (found, given) in self._call(Share.each, (work, reads, backwards), taken).items():
            results.append(found)
            self.traffic += found.nbytes
            for array, values in zip(reads.gives, given, strict=True):
                rows = _for_kernels(values)
                updates.move(rows, NO_INDEX, array, self._tails[worker], len(rows), lanes_of(rows))
                self.traffic += rows.nbytes
        return np.concatenate(results)

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        for worker in range(len(self.shares)):
            sums[:] = self._call(Share.in_turn, (work, sums), {worker: ()})[worker]
        return sums

    def _parcels(self, stretches: list[Stretch], slab: Array) -> Iterator[tuple[int, _Places, Array]]:
        """A worker, where some rows of the slab belong there, and those rows."""
        most = _PARCEL // (slab.shape[1] * slab.itemsize)
        for (worker, _), found in itertools.groupby(
            stretches, lambda stretch: (self._owners[stretch.part.index], stretch.span.start // most)
        ):
            parcel = list(found)
            top = parcel[0].span.start
            places = [(part.index, at, slice(span.start - top, span.stop - top)) for part, at, span in parcel]
            yield worker, places, slab[top : parcel[-1].span.stop]

    def write(self, vector: Vector, stretches: list[Stretch], slab: Array) -> None:
        for worker, places, rows in self._parcels(stretches, slab):
            self._call(Share.write, (vector, places), {worker: (rows,)})

    def read(self, vector: Vector, stretches: list[Stretch], slab: Array) -> None:
        for worker, places, rows in self._parcels(stretches, slab):
            rows[:] = self._call(Share.read, (vector, places, rows.shape, rows.dtype), {worker: ()})[worker]
            self.traffic += rows.nbytes


class _SpreadVector(Vector):
    """Outside a pass, as when it is loaded, its rows are sent and fetched."""

    def __init__(
        self, spread: Spread, arena: Arena, counts: list[int], spare: list[int], width: int, dtype: Any, resident: bool
    ) -> None:
        self._lay_out(arena, counts, spare, width, dtype)
        self.granule = _PARCEL // self._row_bytes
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
        self.read_slab([Stretch(part, at, slice(0, len(rows)))], rows)

    def write(self, part: Part, at: int, rows: Array) -> None:
        self.write_slab([Stretch(part, at, slice(0, len(rows)))], rows)

    def read_slab(self, stretches: list[Stretch], slab: Array) -> None:
        self._spread.read(self, stretches, slab)

    def write_slab(self, stretches: list[Stretch], slab: Array) -> None:
        self._spread.write(self, stretches, slab)
