"""Pickling tasks for a cluster, so that the objects which they all share are sent only once to each worker.

A shared object is often a list of all partitions. Sending it with each task would cost their number squared.
"""

import io
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

import cloudpickle


class Common:
    """The pickled objects that some tasks share, by index. Each process unpickles them once, on first use."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._lock = threading.Lock()
        self._objects: list[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Common, (self._packed,)

    def __getitem__(self, index: int) -> Any:
        with self._lock:
            self._objects = self._objects or pickle.loads(self._packed)
            return self._objects[index]


class Packer(cloudpickle.Pickler):
    """A pickler that leaves out the objects for which `key_of` has a key, and writes that key in their place."""

    def __init__(self, key_of: Callable[[Any], Any]) -> None:
        self._file = io.BytesIO()
        self.persistent_id = key_of
        super().__init__(self._file)

    def pack(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()


class Unpacker(pickle.Unpickler):
    """Reads what a `Packer` wrote, and puts back the object that `find` gives for each key."""

    def __init__(self, packed: bytes, find: Callable[[Any], Any]) -> None:
        self.persistent_load = find  # type: ignore[assignment]
        super().__init__(io.BytesIO(packed))


def _arguments(value: Any) -> Iterator[Any]:
    """The objects that a task is made of: functions, arguments, and the owners of methods, through nested partials."""
    if isinstance(value, partial):
        for inner in (value.func, *value.args, *value.keywords.values()):
            yield from _arguments(inner)
    elif isinstance(value, MethodType):
        yield value.__self__
    else:
        yield value


class Parcels(NamedTuple):
    """Pickled tasks: the objects that they have in `common`, and each of the `tasks` without those objects."""

    common: bytes
    tasks: list[bytes]


def packed(tasks: Sequence[Callable[[], Any]]) -> Parcels:
    """Pickle some tasks. An object that both the first and the last task refer to is taken to be common to all.

    Dask's scheduler then sees only bytes. If it were given objects, it would unpickle them and pickle them again for
    each task.
    """
    in_last = {id(value) for value in _arguments(tasks[-1])}
    common = [value for value in _arguments(tasks[0]) if id(value) in in_last]
    places = {id(value): index for index, value in enumerate(common)}

    def place_of(value: Any) -> int | None:
        return places.get(id(value))

    each = [Packer(place_of).pack(task) for task in tasks]
    return Parcels(cloudpickle.dumps(common), each)


def common_from(*pieces: bytes) -> Common:
    """The common objects, from bytes that may have travelled in several pieces."""
    return Common(b"".join(pieces))


def run_packed(tasks: list[bytes], common: Common) -> list[Any]:
    """On a worker: run some packed tasks one after the other, and return their results."""
    return [_unpacked(task, common)() for task in tasks]


def _unpacked(task: bytes, common: Common) -> Callable[[], Any]:
    return Unpacker(task, common.__getitem__).load()
