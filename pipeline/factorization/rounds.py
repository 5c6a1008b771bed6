"""The loop of Algorithm 1 (BlockCholesky), and of Algorithm 6 (ApproxSchur) when some vertices must be kept.

The paper goes from one level G to the next like this:

    while G has too many vertices
        F = 5DDSubset(G)                 Algorithm 3
        G = TerminalWalks(G, V ∖ F)      Algorithm 4

Here G is cut into partitions, and the levels run in *rounds*. A round takes a saved level, and leaves a smaller one.
Each is a stage of the store, so a killed build goes on from the last. There are two kinds.

A *local* round runs many levels. `local/__init__.py` has a picture of it.

1. Eliminate. One task for each partition runs Algorithm 6 on it. The terminals are its *rim*, the vertices with a
   neighbour in another partition. So no walk leaves the partition, and the tasks need nothing from each other.
2. Join. One task for each group of neighbouring partitions puts what they left together, with the edges between them.
   If all the neighbours of a rim vertex are in its group, it is now inner, and the next round can eliminate it.

A *wide* round runs one level on the whole graph, with walks that cross between partitions (see `wide/step.py`). It is
used where too many vertices are on a rim, and with the paper's own selection or walks.

Level 0 is the input with its edges split into copies (Lemmas 3.2 and 3.3). A local first round splits each partition
inside its task, so that level 0 is never saved. `assembly.py` makes the factor from the rounds' rows of F.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import plural
from ..model.level import Level, LevelPart, level_of
from ..runtime import costs
from ..runtime.forecast import BUILD
from ..runtime.progress import Progress
from ..runtime.threads import done_behind
from ..stages.support.arrays import LevelInfo
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from ..store.workspace import Workspace
from .kept_levels import save_partition
from .local.joining import JOINED_RIM, Leftovers
from .local.sharing import SharedRound
from .local.tasks import LocalResult, LocalRound
from .settings import LevelSettings
from .splitting import Splitter
from .wide.step import eliminate_level

# The steps whose tasks each save a manifest, by the names that those have in a store.
_SPLIT = "split"
_ELIMINATE = "eliminate"
_JOIN = "join"


@dataclass(frozen=True)
class Round:
    """A finished round, and the manifest of its stage."""

    # The size of each of its levels, and with `keep_levels` the names of the groups that hold each one's edges.
    levels: list[LevelInfo]
    kept_levels: list[list[str]]
    # The graph that it leaves, in the partitions of the next round.
    next: Level
    # Of a local round: what each partition's task made.
    leftovers: Leftovers | None = None
    # Of a wide round: the labels that tell F from C, and each partition's rows of F.
    label: ArraySet | None = None
    eliminated: list[ArraySet] | None = None
    # Of a local first round: the `order` of its `Partitions`, if they have one.
    order: ArraySet | None = None


def stage_name(index: int) -> str:
    return f"round-{index:04d}"


def stored_rounds(store: Store) -> Iterator[Round]:
    """The rounds that a store has finished, from the first on."""
    for index in itertools.count():
        done = store.read(stage_name(index), Round)
        if done is None:
            return
        yield done


def finished_tasks(store: Store, stage: str) -> list[object]:
    """The manifests of the tasks that an unfinished split or local round has done. Other stages have none."""
    if store.folder is None or not stage.startswith(("split", "round-")):
        return []
    names = store.folder.names(store.prefix + stage)
    tasks = [name for name in names if name.rpartition("-")[0] in (_SPLIT, _ELIMINATE, _JOIN)]
    return [store.under(stage).read(name, object) for name in tasks]


@dataclass(frozen=True)
class Eliminator:
    """Runs rounds until no more than `fewest` vertices are left.

    For a `chain`, the rows of F are saved. Otherwise only the last level is wanted, as a Schur complement onto `fewest`
    kept vertices. Builds of variants of one graph may have a `shared` first round.
    """

    workspace: Workspace
    settings: LevelSettings
    fewest: int
    chain: bool
    shared: SharedRound | None = None

    def run(self, splitter: Callable[[], Splitter]) -> tuple[list[Round], Level]:
        """Returns all rounds, and the level that the last one leaves.

        It goes on from the rounds that the store has. Only if there are none does it call `splitter` for the input.
        """
        rounds, level = self._start(splitter)
        with self.workspace.progress.stage("levels"), done_behind(self.workspace.runner.threads) as later:
            while level.vertices > self.fewest:
                index = len(rounds)
                done = self._next_round(rounds, level)
                rounds.append(done)
                # Deleting files can take a tenth of a round's time, and the next round need not wait for that.
                later(self._discard, index, done, [*level.parts, *level.origins])
                level = done.next
        return rounds, level

    def keep_edges(self, index: int, level: Level, label: ArraySet | None) -> list[str]:
        """Save the edges of the whole level that round `index` begins with, if they are wanted. Returns their names."""
        store = self._store_for_edges()
        if store is None:
            return []
        tasks = [
            partial(save_partition, store, f"round-{index}-part-{part}-0", self.settings, level, label, part)
            for part in range(len(level.parts))
        ]
        return self.workspace.runner.map("keep", tasks)

    def _start(self, make_splitter: Callable[[], Splitter]) -> tuple[list[Round], Level]:
        """Get as far as the first saved level. Returns the rounds that led to it, and that level."""
        rounds = list(stored_rounds(self.workspace.store))
        if rounds:
            self.workspace.progress.say(f"resuming after {plural(_depth(rounds), 'finished level')}")
            return rounds, rounds[-1].next
        splitter = make_splitter()
        if splitter.partitions.local and self.settings.vertices > self.fewest:
            done = self._local_first_round(splitter)
            return [done], done.next
        return [], self._level_zero(splitter)

    def _level_zero(self, splitter: Splitter) -> Level:
        """Split the input, and save it as the stage `split`."""
        workspace = self.workspace
        if stored := workspace.store.read("split", Level):
            return stored
        with workspace.progress.stage("split"):
            stage = workspace.under("split")
            tasks = [partial(splitter.save, stage.store, part) for part in range(splitter.partitions.count)]
            level = level_of(stage.resumable(_SPLIT, tasks, LevelPart), splitter.partitions.bounds)
            workspace.store.commit("split", level)
        return level

    def _local_first_round(self, splitter: Splitter) -> Round:
        """Run a local round on the input itself, and commit it."""
        store = self.workspace.store
        progress = self.workspace.progress
        partitions = splitter.partitions
        rest = costs.after_first_round(partitions.rim)
        with progress.stage("split and first levels"), progress.part(BUILD, costs.FIRST_ROUND, rest, _eliminating(0)):
            task = partial(self._tasks_of(0, partitions.bounds).from_input, splitter)
            eliminate = partial(self._eliminate, 0, task, partitions.entries, finished=_forecaster(progress))
            if self.shared:
                results = self.shared.results(splitter, store, eliminate)
            else:
                results = eliminate(range(partitions.count))
            done = self._join(0, Leftovers(results, partitions.bounds))
            done = replace(done, order=partitions.order)
            self._commit(done, earlier=[])
            self._discard(0, done, inputs=[])
            store.remove("order")
        return done

    def _next_round(self, earlier: list[Round], level: Level) -> Round:
        """Run a round of either kind on the saved `level` that the `earlier` ones have left, and commit it."""
        index = len(earlier)
        # A local first round must start from the input's own rows, because it saves them for solves. So round 0 is
        # always wide when it starts from a saved level.
        is_local = index > 0 and self._suits_local_round(level)

        edges_at_first = earlier[0].levels[0].edges if earlier else level.edges
        edges_left = level.edges / max(edges_at_first, 1)
        share = costs.later_round(edges_left, is_local)
        rest = costs.later_rounds(edges_left) - share
        with self.workspace.progress.part(BUILD, share, rest, _eliminating(index)):
            done = self._local_round(index, level) if is_local else self._wide_round(index, level, _depth(earlier))
            self._commit(done, earlier)
        return done

    def _suits_local_round(self, level: Level) -> bool:
        """Whether the options allow a local round, and few enough of the vertices to eliminate are on a rim."""
        eligible = level.vertices if self.chain else level.vertices - self.fewest
        return self.settings.local and level.rim < JOINED_RIM * eligible

    def _local_round(self, index: int, level: Level) -> Round:
        """Run many levels inside each partition of a saved level, and join what they leave."""
        entries = [part.length("neighbour") for part in level.parts]
        task = partial(self._tasks_of(index, level.bounds).from_level, level)
        results = self._eliminate(index, task, entries, range(len(level.bounds) - 1))
        return self._join(index, Leftovers(results, level.bounds))

    def _tasks_of(self, index: int, bounds: list[int]) -> LocalRound:
        """What the tasks of a local round share: above all, where they save what."""
        stage_store = self.workspace.store.under(stage_name(index))
        if not self.chain:
            factor_store = None
        elif index == 0:
            # The first round's rows are final. Assembly renumbers the others.
            factor_store = self.workspace.store.under("factor")
        else:
            factor_store = stage_store
        settings = self._settings_of(index)
        return LocalRound(stage_store, factor_store, self._store_for_edges(), settings, bounds, self.fewest)

    def _eliminate(
        self,
        index: int,
        task: Callable[[int], LocalResult],
        entries: list[int],
        parts: Iterable[int],
        finished: Callable[[int, LocalResult], None] | None = None,
    ) -> list[LocalResult]:
        """The first step of a local round: run its `task` on these `parts`. `finished` sees each new result.

        `entries` has the sizes of all partitions. The largest decides how many tasks run side by side.
        """
        stage = self.workspace.under(stage_name(index))
        tasks = [partial(task, part) for part in parts]
        at_once = stage.budget.at_once(max(entries))
        return stage.resumable(_ELIMINATE, tasks, LocalResult, _eliminating(index), at_once, finished)

    def _join(self, index: int, leftovers: Leftovers) -> Round:
        """The second step of a local round: join what the partitions have left into the next level."""
        stage = self.workspace.under(stage_name(index))
        cuts = leftovers.groups(self._settings_of(index).partition, self.settings.largest)
        tasks = [
            partial(leftovers.join, stage.store, part, begin, end)
            for part, (begin, end) in enumerate(itertools.pairwise(cuts))
        ]
        parts = stage.resumable(_JOIN, tasks, LevelPart, f"round {index} join")
        bounds = np.take(leftovers.offsets, cuts).tolist()
        levels, kept_levels = _whole_levels(leftovers.results)
        return Round(levels, kept_levels, level_of(parts, bounds), leftovers)

    def _wide_round(self, index: int, level: Level, depth: int) -> Round:
        """Run one level on the whole graph. `depth` levels have gone before it."""
        stage = self.workspace.under(stage_name(index))
        step = Ledger.run(stage, partial(eliminate_level, self._settings_of(index), level, depth))
        names = self.keep_edges(index, level, step.label)
        step.label.release()
        if self.settings.is_large:
            # Only assembly needs these rows, and until then they would fragment the arena.
            for rows in step.eliminated:
                rows.release()
        size = level.info(level.vertices - step.next.vertices)
        return Round([size], [names], step.next, label=step.label, eliminated=step.eliminated)

    def _commit(self, done: Round, earlier: list[Round]) -> None:
        """Write the manifest of the round that follows the `earlier` ones, and tell the user of it."""
        self.workspace.store.commit(stage_name(len(earlier)), done)
        first_depth = _depth(earlier)
        last_depth = first_depth + len(done.levels) - 1
        span = f"level {first_depth}" if first_depth == last_depth else f"levels {first_depth} to {last_depth}"
        before = done.levels[0]
        eliminated = before.vertices - done.next.vertices
        self.workspace.progress.say(
            f"{span}: {before.vertices:,} vertices, {before.edges:,} edges, {eliminated:,} eliminated"
        )

    def _discard(self, index: int, done: Round, inputs: list[ArraySet]) -> None:
        """Delete a finished round's `inputs`, and what its tasks handed to each other."""
        store = self.workspace.store
        Ledger.clear(store.under(stage_name(index)))
        store.discard(inputs)
        # Other builds will join the results of a shared round too.
        is_shared = index == 0 and self.shared is not None
        if done.leftovers and not is_shared:
            store.discard([result.left for result in done.leftovers.results])

    def _settings_of(self, index: int) -> LevelSettings:
        """The settings for round `index`.

        The partitions that a round makes are larger than the input's, so that enough of their vertices are inner.
        """
        growth = 2 if index == 0 else 4
        size = min(growth * self.settings.partition, self.settings.largest)
        return replace(self.settings, partition=size, round_number=index)

    def _store_for_edges(self) -> Store | None:
        """Where `keep_levels` saves each level's edges, or None if they are not wanted."""
        store = self.workspace.store
        if self.chain and store.folder and self.settings.options.keep_levels == "all":
            return store.under("levels")
        return None


def _depth(rounds: list[Round]) -> int:
    """How many levels some rounds have run."""
    return sum(len(done.levels) for done in rounds)


def _eliminating(index: int) -> str:
    """The name under which the progress shows the first step of a local round."""
    return f"round {index} eliminate"


def _forecaster(progress: Progress) -> Callable[[int, LocalResult], None]:
    """A function that revises the time left with each result of the first round.

    The share of the edges that this round leaves decides how long the others take.
    """
    shares_left: list[float] = []

    def revise(_: int, result: LocalResult) -> None:
        cut_edges = result.cut_entries / 2
        edges_before = result.levels[0].edges + cut_edges
        edges_after = result.levels[-1].edges + cut_edges
        shares_left.append(edges_after / max(edges_before, 1))
        mean_share = sum(shares_left) / len(shares_left)
        progress.revise(_eliminating(0), costs.later_rounds(mean_share))

    return revise


def _whole_levels(results: list[LocalResult]) -> tuple[list[LevelInfo], list[list[str]]]:
    """A local round's levels as levels of the whole graph: their sizes, and the names of their kept edges.

    Level k is the cut, and each partition as it was after k levels, or after its last if it ran fewer.
    """
    cut_edges = sum(result.cut_entries for result in results) // 2
    cut_copies = sum(result.cut_copies for result in results) // 2
    # A partition's sizes end with that of what it leaves.
    most_levels = max(len(result.levels) - 1 for result in results)
    levels = []
    kept_levels = []
    for depth in range(max(most_levels, 1)):
        sizes = []
        names: list[str] = []
        for result in results:
            own_depth = min(depth, len(result.levels) - 1)
            sizes.append(result.levels[own_depth])
            if result.kept_levels:
                name_of_cut = result.kept_levels[-1]
                names += [result.kept_levels[own_depth], name_of_cut]
        whole = LevelInfo(
            vertices=sum(size.vertices for size in sizes),
            edges=cut_edges + sum(size.edges for size in sizes),
            eliminated=sum(size.eliminated for size in sizes),
            multi_edges=cut_copies + sum(size.multi_edges for size in sizes),
        )
        levels.append(whole)
        kept_levels.append(names)
    return levels, kept_levels
