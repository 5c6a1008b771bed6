"""Saving a run of `split_cg.py` at each true residual, so that a killed solve of a huge graph goes on from there.

What is saved is x, the direction p, and the numbers behind the decisions. With those a run goes on to the very bytes
that it would have reached. Where a vector is on disk anyway, the saved copy is the only one, and costs no traffic.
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
from .cycles import CycleStopping

# Rows that are checked at a time.
_CHECKED_ROWS = 1 << 16


class Checkpoints:
    """Saves nothing, for a run that is cheap to repeat."""

    def restore(self, x: Vector, p: Vector, stopping: CycleStopping) -> Array | None:
        """Bring back a saved run, if there is one, and return the β of its next iteration."""
        return None

    def write_solution(self, x: Vector, index: int, rows: Array) -> None:
        """Write a segment of x during a reliable update."""
        x.write(index, rows)

    def write_direction(self, p: Vector, index: int, rows: Array) -> None:
        """The same for p."""
        p.write(index, rows)

    def commit(self, stopping: CycleStopping, beta: Array) -> None:
        """A reliable update has ended. From now on, a run would resume here."""


class CheckpointPlace(NamedTuple):
    """A `store` that one block has to itself, and a hash of the `job`: all that the block's solutions depend on."""

    store: Store
    job: str


class _File(NamedTuple):
    """One saved array, as `rows`. It is a segment, or has a `name`."""

    name: str
    arrays: ArraySet


@dataclass(frozen=True)
class _Manifest:
    """The files of one checkpoint, which are all in the folder `generation`."""

    job: str
    generation: str
    solution: list[_File]
    direction: list[_File]
    state: list[_File]


class SavedCheckpoints(Checkpoints):
    """In files with checksums. They are not synced: one that a power cut has harmed only makes the block start anew."""

    def __init__(self, operators: Operators, place: CheckpointPlace, say: Callable[[str], None]) -> None:
        self._team = operators.team
        self._store = place.store
        self._job = place.job
        self._say = say
        self._generation = self._new_generation()
        self._solution: list[_File] = []
        self._direction: list[_File] = []

    def restore(self, x: Vector, p: Vector, stopping: CycleStopping) -> Array | None:
        manifest = self._team.broadcast(self._manifest() if self._team.leads else None)
        if manifest is None:
            return None
        solution = [file for file in manifest.solution if x.lengths[int(file.name)]]
        direction = [file for file in manifest.direction if p.lengths[int(file.name)]]
        is_intact = all(map(self._is_intact, [*solution, *direction, *manifest.state]))
        if not all(self._team.concatenate([is_intact])):
            return None
        for file in solution:
            x.restore(int(file.name), file.arrays)
        for file in direction:
            p.restore(int(file.name), file.arrays)
        arrays = {file.name: file.arrays.read("rows").copy() for file in manifest.state}
        beta = arrays.pop("beta")
        self._say(f"resuming a block after iteration {arrays['iterations'].max()}")
        stopping.restore(arrays)
        return beta

    def write_solution(self, x: Vector, index: int, rows: Array) -> None:
        self._solution.append(self._write_saved(x, index, rows))

    def write_direction(self, p: Vector, index: int, rows: Array) -> None:
        self._direction.append(self._write_saved(p, index, rows))

    def commit(self, stopping: CycleStopping, beta: Array) -> None:
        solution = self._team.concatenate(self._solution)
        direction = self._team.concatenate(self._direction)
        if self._team.leads:
            numbers = [self._save(name, array) for name, array in (stopping.state() | {"beta": beta}).items()]
            self._store.commit("checkpoint", _Manifest(self._job, self._generation, solution, direction, numbers))
            self._remove_all_but("checkpoint", self._generation)
        self._generation = self._new_generation()
        self._solution = []
        self._direction = []

    def _new_generation(self) -> str:
        return self._team.broadcast(f"run-{uuid.uuid4().hex}")

    def _manifest(self) -> _Manifest | None:
        try:
            manifest = self._store.read("checkpoint", _Manifest)
        except Damage:
            return None
        return manifest if manifest and manifest.job == self._job else None

    def _save(self, name: str, array: Array) -> _File:
        return _File(name, self._store.under(self._generation).file_temporary({"rows": np.ascontiguousarray(array)}))

    def _write_saved(self, vector: Vector, index: int, rows: Array) -> _File:
        file = self._save(str(index), rows)
        vector.write_saved(index, rows, file.arrays)
        return file

    def _is_intact(self, file: _File) -> bool:
        try:
            for span in slices(file.arrays.length("rows"), _CHECKED_ROWS):
                file.arrays.read("rows", span.start, span.stop)
        except Damage:
            return False
        return True

    def _remove_all_but(self, *kept: str) -> None:
        assert self._store.folder is not None
        for name in self._store.folder.names(self._store.prefix):
            if name not in kept:
                self._store.remove(name)
