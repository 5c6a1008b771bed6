"""What a workflow needs of every task."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ..errors import InputError
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import ChainOptions, PathText, TextOptions
from ..outputs.delivery import Delivery
from ..outputs.names import suffix_of
from ..outputs.work_folder import WorkFolder
from ..runtime import costs
from ..runtime.forecast import BUILD, SOLVE
from ..runtime.progress import Progress
from ..session import Session
from ..solver.results import SolveResult
from ..solver.unfinished import unfinished_work
from ..store.arrays import ArraySet
from ..store.workspace import Workspace


class Done(NamedTuple):
    """What a finished task reports: a `description` for the summary, and the `result` of any solves, without x."""

    description: str
    result: SolveResult | None


class Setting(NamedTuple):
    """What a task needs to know of the graph and the run to check its inputs.

    `plan` can supply all of it without building the graph.
    """

    vertices: Vertices
    # As `Graph` has them: the fixed vertices, the titles of their columns, and whether `fixed` was given, but empty.
    fixed: ArraySet | None
    fixed_names: list[str] | None
    fixed_empty: bool
    workspace: Workspace
    options: ChainOptions
    edges: int

    @classmethod
    def of(cls, graph: Graph, workspace: Workspace, options: ChainOptions) -> "Setting":
        vertices = Vertices(graph.ids, graph.vertices, workspace.arena)
        return cls(vertices, graph.fixed, graph.fixed_names, bool(graph.fixed_empty), workspace, options, graph.edges)


class Work(NamedTuple):
    """A task whose inputs have been read, with the figures from which its time and disk space are estimated.

    `do` computes the results and stages them. It keeps `columns` vectors on disk, each with a value for every vertex.
    It makes `solves` solves in `batches` batches, and `builds` builds of its own, of which the store keeps
    `kept_chains`. `other_seconds` is the time of the rest, as `runtime/costs.py` estimates it.

    `finished` returns the fraction of the work that earlier runs have done. It needs a session whose store has the
    graph.
    """

    do: Callable[[Session, Delivery], Done]
    columns: float = 0
    solves: float = 0
    batches: int = 1
    builds: float = 0
    kept_chains: int = 0
    other_seconds: float = 0
    finished: Callable[[Session], float] | None = None

    @property
    def units(self) -> dict[str, float]:
        """The amount of building and of solving, in the units that a `Forecast` counts."""
        return {BUILD: self.builds, SOLVE: costs.batch_units(self.solves, self.batches)}


class Task(TextOptions):
    """The base class of the tasks that work on a workflow's graph. The fields of a subclass are the task's keys.

    `suffixes` lists the formats that `out` may have, and `inputs` the keys that name files to read.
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
        """Read and check the inputs, and return the work to do. Both a run and `plan` call this."""
        raise NotImplementedError


def check_edge_list(out: str, graph: Graph) -> None:
    """Refuse to write a graph with a ground as anything but a matrix."""
    if suffix_of(out) != ".mtx" and graph.grounded:
        raise InputError(f"{out}: this graph has a ground, which an edge list cannot hold; write a .mtx file")


def saved_share(out: str, solves: int, session: Session) -> float:
    """The fraction of a task's `solves` that are saved in the work folder of `out`, if made with the store's chain."""
    factorized = session.stored_chain()
    if factorized is None:
        return 0.0
    return share_in_work_folder(out, [factorized.operators.digest()], solves, session)


def share_in_work_folder(out: str, jobs: list[str], solves: int, session: Session) -> float:
    """The fraction of a task's `solves` that are saved in the work folder of `out`.

    It is 0 unless the hash of the folder's job is one of `jobs`.
    """
    arena = session.workspace.arena
    found = unfinished_work(WorkFolder(out, arena.scratch), arena)
    if found is None or found.job not in jobs:
        return 0.0
    return min(found.columns / max(solves, 1), 1.0)


def expect_works(progress: Progress, works: list[Work], builds: float = 0) -> None:
    """Tell the forecast what work has yet to begin: the `works`, and `builds` builds that come before them."""
    units = {kind: sum(work.units[kind] for work in works) for kind in (BUILD, SOLVE)}
    units[BUILD] += builds
    progress.expect(units, sum(work.other_seconds for work in works))


def need_chain(tasks: list[Task]) -> bool:
    """Whether a workflow with these tasks builds the graph's chain. One without any task does only that."""
    return not tasks or any(task.needs_chain for task in tasks)
