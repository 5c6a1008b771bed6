"""Saving a run of conjugate gradients now and then, so that a killed solve of a huge graph goes on from there.

What is saved is the vectors that the next iteration needs, and the numbers behind the decisions. With those a run goes
on to the very bytes that it would have reached.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..operators.operators import Operators
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from ..store.store import Store
from .snapshots import Snapshots
from .stopping import Stopping

_STOPPING = "stopping: "


class Checkpoints:
    """The interface through which a run saves and resumes its state. The run chooses the names of what it saves.

    This base class saves nothing, and serves for a run that is cheap to repeat.
    """

    is_saving = False

    def restore(self, vectors: dict[str, Vector], stopping: Stopping) -> dict[str, Array] | None:
        """Restore the `vectors` and `stopping`, and return the numbers that `commit` was given.

        Returns None if there is no checkpoint.
        """
        return None

    def write(self, name: str, vector: Vector, index: int, rows: Array) -> None:
        """Write a segment of a vector, which is also to be part of the next checkpoint."""
        vector.write(index, rows)

    def commit(self, stopping: Stopping, numbers: dict[str, Array]) -> None:
        """Complete a checkpoint whose segments have all been written. From now on, a run would resume here."""


class CheckpointPlace(NamedTuple):
    """Where a block saves its checkpoints."""

    # A store that the block has to itself.
    store: Store
    # A hash of all that the block's solutions depend on. A checkpoint with another hash is ignored.
    job: str
    # Whether to save even a block that fits in memory. A cluster does, as it may lose a worker at any time.
    even_in_memory: bool = False


def checkpoint_stage(columns: range) -> str:
    """The name under which an unfinished block keeps its checkpoints."""
    return f"unfinished-{columns.start}"


class SavedCheckpoints(Checkpoints):
    """Checkpoints that are saved as `Snapshots`, with the state of the stopping rule among their numbers."""

    is_saving = True

    def __init__(self, operators: Operators, place: CheckpointPlace, say: Callable[[str], None]) -> None:
        self._snapshots = Snapshots(operators, place.store, place.job)
        self._say = say

    def restore(self, vectors: dict[str, Vector], stopping: Stopping) -> dict[str, Array] | None:
        numbers = self._snapshots.restore(vectors)
        if numbers is None:
            return None
        of_stopping = [name for name in numbers if name.startswith(_STOPPING)]
        state = {name.removeprefix(_STOPPING): numbers.pop(name) for name in of_stopping}
        self._say(f"resuming a block after iteration {state['iterations'].max()}")
        stopping.restore(state)
        return numbers

    def write(self, name: str, vector: Vector, index: int, rows: Array) -> None:
        self._snapshots.write(name, vector, index, rows)

    def commit(self, stopping: Stopping, numbers: dict[str, Array]) -> None:
        state = {_STOPPING + name: array for name, array in stopping.state().items()}
        self._snapshots.commit(numbers | state)
