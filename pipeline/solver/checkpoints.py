"""Saving a run of conjugate gradients now and then, so that a killed solve of a huge graph goes on from there.

What is saved is the vectors that the next iteration needs, and the numbers behind the decisions. With those a run goes
on to the very bytes that it would have reached. Where a vector is on disk anyway, the saved copy is the only one.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..operators.vectors import Vector
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, Damage
from ..store.store import Store
from .stopping import Stopping

# Rows that are checked at a time.
_CHECKED_ROWS = 1 << 16


class Checkpoints:
    """Saves nothing, for a run that is cheap to repeat. Vectors and numbers go by names that the run chooses."""

    is_saving = False

    def restore(self, vectors: dict[str, Vector], stopping: Stopping) -> dict[str, Array] | None:
        """Bring back a saved run, if there is one, and return the numbers that `commit` was given."""
        return None

    def write(self, name: str, vector: Vector, index: int, rows: Array) -> None:
        """Write a segment of a vector, which is also to be part of the next checkpoint."""
        vector.write(index, rows)

    def commit(self, stopping: Stopping, numbers: dict[str, Array]) -> None:
        """All segments have been written. From now on, a run would resume here."""


class CheckpointPlace(NamedTuple):
    """A `store` that one block has to itself, and a hash of the `job`: all that the block's solutions depend on.

    On a cluster, which may lose a worker at any time, a block is saved `even_in_memory`.
    """

    store: Store
    job: str
    even_in_memory: bool = False


def checkpoint_stage(columns: range) -> str:
    """The name under which an unfinished block keeps its checkpoints."""
    return f"unfinished-{columns.start}"


class _Segment(NamedTuple):
    """One segment of the vector with some `name`."""

    name: str
    segment: int
    arrays: ArraySet


class _Numbers(NamedTuple):
    """A small array with some `name`."""

    name: str
    arrays: ArraySet


@dataclass(frozen=True)
class _Manifest:
    """The files of one checkpoint, which are all in the folder `generation`. Each has one array, called `rows`."""

    job: str
    generation: str
    segments: list[_Segment]
    numbers: list[_Numbers]
    stopping: list[_Numbers]


class SavedCheckpoints(Checkpoints):
    """In files with checksums. They are not synced: one that a power cut has harmed only makes the block start anew."""

    is_saving = True

    def __init__(self, operators: Operators, place: CheckpointPlace, say: Callable[[str], None]) -> None:
        self._team = operators.team
        self._store = place.store
        self._job = place.job
        self._say = say
        self._generation = self._new_generation()
        self._segments: list[_Segment] = []

    def restore(self, vectors: dict[str, Vector], stopping: Stopping) -> dict[str, Array] | None:
        manifest = self._team.broadcast(self._manifest() if self._team.leads else None)
        if manifest is None:
            return None
        # Those of the team's other members are empty here.
        own = [saved for saved in manifest.segments if vectors[saved.name].lengths[saved.segment]]
        files = [saved.arrays for saved in own] + [saved.arrays for saved in manifest.numbers + manifest.stopping]
        is_intact = all(map(self._is_intact, files))
        if not all(self._team.concatenate([is_intact])):
            return None
        for saved in own:
            vectors[saved.name].restore(saved.segment, saved.arrays)
        state = _loaded(manifest.stopping)
        self._say(f"resuming a block after iteration {state['iterations'].max()}")
        stopping.restore(state)
        return _loaded(manifest.numbers)

    def write(self, name: str, vector: Vector, index: int, rows: Array) -> None:
        saved = self._save(rows)
        vector.write_saved(index, rows, saved)
        self._segments.append(_Segment(name, index, saved))

    def commit(self, stopping: Stopping, numbers: dict[str, Array]) -> None:
        segments = self._team.concatenate(self._segments)
        if self._team.leads:
            manifest = _Manifest(
                self._job, self._generation, segments, self._save_each(numbers), self._save_each(stopping.state())
            )
            # Listed first: a worker that is paused after its commit must not delete what others have saved since.
            older = self._names_apart_from("checkpoint", self._generation)
            self._store.commit("checkpoint", manifest)
            for name in older:
                self._store.remove(name)
        self._generation = self._new_generation()
        self._segments = []

    def _new_generation(self) -> str:
        return self._team.broadcast(f"run-{uuid.uuid4().hex}")

    def _manifest(self) -> _Manifest | None:
        try:
            manifest = self._store.read("checkpoint", _Manifest)
        except Damage:
            return None
        return manifest if manifest and manifest.job == self._job else None

    def _save(self, array: Array) -> ArraySet:
        return self._store.under(self._generation).file_temporary({"rows": np.ascontiguousarray(array)})

    def _save_each(self, arrays: dict[str, Array]) -> list[_Numbers]:
        return [_Numbers(name, self._save(array)) for name, array in arrays.items()]

    def _is_intact(self, file: ArraySet) -> bool:
        try:
            for span in slices(file.length("rows"), _CHECKED_ROWS):
                file.read("rows", span.start, span.stop)
        except Damage:
            return False
        return True

    def _names_apart_from(self, *kept: str) -> list[str]:
        assert self._store.folder is not None
        return [name for name in self._store.folder.names(self._store.prefix) if name not in kept]


def _loaded(saved: list[_Numbers]) -> dict[str, Array]:
    return {name: arrays.read("rows").copy() for name, arrays in saved}
