"""What a workflow needs of every task."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ..errors import InputError
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import ChainOptions, PathText, TextOptions
from ..outputs.delivery import Delivery
from ..outputs.names import suffix_of
from ..session import Session
from ..solver.results import SolveResult
from ..store.arrays import ArraySet
from ..store.workspace import Workspace


class Done(NamedTuple):
    """A line for the summary, and the solves behind it, without their x."""

    description: str
    result: SolveResult | None


class Setting(NamedTuple):
    """What a task's inputs are read against. `plan` has all of it without building the graph."""

    vertices: Vertices
    # As `Graph` has them: the fixed vertices, the titles of their columns, and whether `fixed` was given, but empty.
    fixed: ArraySet | None
    fixed_names: list[str] | None
    fixed_empty: bool
    workspace: Workspace
    options: ChainOptions

    @classmethod
    def of(cls, graph: Graph, workspace: Workspace, options: ChainOptions) -> "Setting":
        vertices = Vertices(graph.ids, graph.vertices, workspace.arena)
        return cls(vertices, graph.fixed, graph.fixed_names, bool(graph.fixed_empty), workspace, options)


class Work(NamedTuple):
    """A task whose inputs have been read. `do` stages its results, and keeps so many `columns` of vectors on disk."""

    do: Callable[[Session, Delivery], Done]
    columns: int = 0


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

    @property
    def results(self) -> list[tuple[str, tuple[str, ...]]]:
        """The paths to write, with the formats that each may have. `out` comes first."""
        formats = {"out": self.suffixes} | self.outputs
        return [(getattr(self, key), suffixes) for key, suffixes in formats.items() if getattr(self, key)]

    def check_graph(self, session: Session) -> None:
        """Refuse a graph that this task cannot work on."""

    def prepare(self, setting: Setting) -> Work:
        """Read and check the inputs, for a run and for `plan` alike."""
        raise NotImplementedError


def check_edge_list(out: str, graph: Graph) -> None:
    """Refuse to write a graph with a ground as anything but a matrix."""
    if suffix_of(out) != ".mtx" and graph.grounded:
        raise InputError(f"{out}: this graph has a ground, which an edge list cannot hold; write a .mtx file")
