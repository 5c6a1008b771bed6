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


class SavedCheckpoints(Checkpoints):
    """As `Snapshots`, with the state of the stopping rule among their numbers."""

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
