"""What a workflow needs of every task."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ..options import PathText, TextOptions
from ..runtime.arena import Arena
from ..session import Session
from ..solver.results import SolveResult


class Done(NamedTuple):
    """A line for the summary, and the solves behind it, without their x."""

    description: str
    result: SolveResult | None


class Task(TextOptions):
    """The fields are the task's keys.

    `suffixes` are the formats of `out`, and `inputs` the keys that name files to read.
    """

    suffixes: ClassVar[tuple[str, ...]]
    inputs: ClassVar[tuple[str, ...]]
    needs_chain: ClassVar[bool] = True
    # Keys that name further files to write, and their formats.
    outputs: ClassVar[dict[str, tuple[str, ...]]] = {}

    out: PathText

    def prepare(self, session: Session) -> Callable[[], Done]:
        """Read and check the inputs. What is returned does the work, once the chain is built."""
        raise NotImplementedError

    def columns(self, arena: Arena) -> int:
        """How many columns of results it keeps on disk, for `plan`."""
        return 0
