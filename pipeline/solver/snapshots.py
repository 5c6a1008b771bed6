"""Saving some vectors and numbers together, so that a killed computation goes on from them to the same bytes.

They are files with checksums, and are not synced: a snapshot that a power cut has harmed only makes the work start
anew. Where a vector is on disk anyway, its saved copy is the only one until it is next written.
"""

import time
import uuid
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, Damage
from ..store.store import Store

# Rows that are checked at a time.
_CHECKED_ROWS = 1 << 16
# A snapshot is due after this many seconds of work, or this many times as long as the last one took, if that is more.
_LEAST_SECONDS = 2.0
_WORK_OVER_SAVING = 10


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
    """The files of one snapshot, which are all in the folder `generation`. Each has one array, called `rows`."""

    job: str
    generation: str
    segments: list[_Segment]
    numbers: list[_Numbers]


class Snapshots:
    """Saves and restores the latest snapshot, in a `store` that holds nothing else.

    `job` is a hash of all that the work depends on, and a snapshot with another hash is ignored. The caller chooses the
    names of the vectors and numbers. The operators' whole team calls each method.
    """

    def __init__(self, operators: Operators, store: Store, job: str) -> None:
        self._operators = operators
        self._team = operators.team
        self._store = store
        self._job = job
        self._generation = self._new_generation()
        self._segments: list[_Segment] = []
        self._due = time.monotonic() + _LEAST_SECONDS

    def restore(self, vectors: dict[str, Vector]) -> dict[str, Array] | None:
        """Fill in the vectors, and return the numbers. None if there is no intact snapshot of this job."""
        manifest = self._team.broadcast(self._manifest() if self._team.leads else None)
        if manifest is None:
            return None
        # The segments of the team's other members have the length 0 here.
        own = [saved for saved in manifest.segments if vectors[saved.name].lengths[saved.segment]]
        is_intact = all(self._is_intact(saved.arrays) for saved in own + manifest.numbers)
        if not all(self._team.concatenate([is_intact])):
            return None
        for saved in own:
            vectors[saved.name].restore(saved.segment, saved.arrays)
        return {name: arrays.read("rows").copy() for name, arrays in manifest.numbers}

    def write(self, name: str, vector: Vector, index: int, rows: Array) -> None:
        """Write a segment of a vector, which is also to be part of the next snapshot."""
        saved = self._save(rows)
        vector.write_saved(index, rows, saved)
        self._segments.append(_Segment(name, index, saved))

    def commit(self, numbers: dict[str, Array]) -> None:
        """Complete a snapshot whose segments have all been written, with these `numbers`, and delete the older ones."""
        segments = self._team.concatenate(self._segments)
        if self._team.leads:
            saved_numbers = [_Numbers(name, self._save(array)) for name, array in numbers.items()]
            # Listed first: a worker that is paused after its commit must not delete what others have saved since.
            older = self._names_apart_from("checkpoint", self._generation)
            self._store.commit("checkpoint", _Manifest(self._job, self._generation, segments, saved_numbers))
            for name in older:
                self._store.remove(name)
        self._generation = self._new_generation()
        self._segments = []

    def save_if_due(self, vectors: dict[str, Vector], numbers: dict[str, Array]) -> None:
        """Make a whole snapshot, if the store has a folder and enough time has passed. It is for a team of one."""
        began = time.monotonic()
        if self._store.folder is None or began < self._due:
            return

        def save_rows(partition: Partition) -> None:
            for name, vector in vectors.items():
                self.write(name, vector, partition.index, vector.read(partition.index))

        self._operators.sweep(save_rows, *vectors.values())
        self.commit(numbers)
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_OVER_SAVING * (ended - began))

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
