"""The loop of Algorithm 1 (BlockCholesky), and of Algorithm 6 (ApproxSchur) when vertices are kept.

A *local* round runs many levels inside each partition, and then joins neighbours. Where too many vertices are on a
rim, a *wide* round runs one level on the whole graph, with walks that cross.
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
from ..runtime.threads import done_behind
from ..stages.support.arrays import LevelInfo
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from ..store.workspace import Workspace
from .kept_levels import save_level
from .local.joining import JOINED_RIM, Leftovers
from .local.sharing import SharedRound
from .local.tasks import LocalResult, LocalRound
from .settings import LevelSettings
from .splitting import Splitter
from .wide.step import eliminate_level


@dataclass(frozen=True)
class Round:
    """A finished round.

    A local one has `leftovers`, and a wide one its `label` and its rows of F. `kept_levels` names the saved edges of
    each level. `order` is that of `Partitions`.
    """

    levels: list[LevelInfo]
    kept_levels: list[list[str]]
    next: Level
    leftovers: Leftovers | None = None
    label: ArraySet | None = None
    eliminated: list[ArraySet] | None = None
    order: ArraySet | None = None


def stage_name(index: int) -> str:
    return f"round-{index:04d}"


def _eliminating(index: int) -> str:
    """The activity of a local round's main tasks."""
    return f"round {index} eliminate"


def stored_rounds(store: Store) -> Iterator[Round]:
    for index in itertools.count():
        if not (found := store.read(stage_name(index), Round)):
            return
        yield found


@dataclass(frozen=True)
class Eliminator:
    """Runs rounds until no more than `fewest` vertices are left. For a chain, the rows of F are wanted."""

    workspace: Workspace
    settings: LevelSettings
    fewest: int
    chain: bool
    shared: SharedRound | None = None

    def run(self, splitter: Callable[[], Splitter]) -> tuple[list[Round], Level]:
        """Go on from the last stored round, or from the input."""
        store, progress = self.workspace.store, self.workspace.progress
        rounds = list(stored_rounds(store))
        if rounds:
            progress.say(f"resuming after {plural(sum(len(done.levels) for done in rounds), 'finished level')}")
        level = rounds[-1].next if rounds else self._begin(splitter(), rounds)
        with progress.stage("levels"), done_behind(self.workspace.runner.threads) as later:
            while level.vertices > self.fewest:
                index = len(rounds)
                # A solve needs the input's rows from a first round that is local.
                is_local = index > 0 and self._has_room(level)
                first = rounds[0].levels[0] if rounds else level
                edges = level.edges / max(first.edges, 1)
                share = costs.later_round(edges, is_local)
                with progress.part(BUILD, share, costs.later_rounds(edges) - share, _eliminating(index)):
                    if is_local:
                        sizes = [part.length("neighbour") for part in level.parts]
                        local = self._local_round(index, level.bounds)
                        done = self._local(index, level.bounds, sizes, partial(local.from_level, level))
                    else:
                        done = self._wide(index, level, sum(len(done.levels) for done in rounds))
                    self._finish(rounds, done)
                # Deleting files can take a tenth of a round's time, and the next round need not wait for that.
                later(self._discard, index, done, [*level.parts, *level.origins])
                level = done.next
        return rounds, level

    def _has_room(self, level: Level) -> bool:
        free = level.vertices - (0 if self.chain else self.fewest)
        return self.settings.local and level.rim < JOINED_RIM * free

    def _begin(self, splitter: Splitter, rounds: list[Round]) -> Level:
        """A local first round splits as it goes. A wide one needs level 0 saved."""
        workspace, partitions = self.workspace, splitter.partitions
        if partitions.local and self.settings.vertices > self.fewest:
            rest = costs.after_first_round(partitions.rim)
            with (
                workspace.progress.stage("split and first levels"),
                workspace.progress.part(BUILD, costs.FIRST_ROUND, rest, _eliminating(0)),
            ):
                done = self._local(
                    0,
                    partitions.bounds,
                    partitions.entries,
                    partial(self._local_round(0, partitions.bounds).from_input, splitter),
                    partial(self.shared.results, splitter, workspace.store) if self.shared else None,
                )
                self._finish(rounds, replace(done, order=partitions.order))
                self._discard(0, done, [])
                workspace.store.remove("order")
            return done.next
        if stored := workspace.store.read("split", Level):
            return stored
        with workspace.progress.stage("split"):
            mine = workspace.under("split")
            tasks = [partial(splitter.save, mine.store, part) for part in range(len(partitions.bounds) - 1)]
            workspace.store.commit(
                "split", level := level_of(mine.resumable("split", tasks, LevelPart), partitions.bounds)
            )
        return level

    def _discard(self, index: int, done: Round, inputs: list[ArraySet]) -> None:
        """Delete a finished round's `inputs`, and what its tasks handed to each other."""
        store = self.workspace.store
        Ledger.clear(store.under(stage_name(index)))
        results = done.leftovers.results if done.leftovers and (index or not self.shared) else []
        store.discard([*inputs, *(result.left for result in results)])

    def _finish(self, rounds: list[Round], done: Round) -> None:
        self.workspace.store.commit(stage_name(len(rounds)), done)
        depth = sum(len(earlier.levels) for earlier in rounds)
        rounds.append(done)
        first = done.levels[0]
        span = f"level {depth}" if len(done.levels) == 1 else f"levels {depth} to {depth + len(done.levels) - 1}"
        self.workspace.progress.say(
            f"{span}: {first.vertices:,} vertices, {first.edges:,} edges, "
            f"{first.vertices - done.next.vertices:,} eliminated"
        )

    def _settings(self, index: int) -> LevelSettings:
        """Partitions grow with each round, as their rims must lie far enough apart."""
        size = min(self.settings.partition << min(index + 1, 2), self.settings.largest)
        return replace(self.settings, partition=size, place=(index,))

    def _kept_store(self) -> Store | None:
        store = self.workspace.store
        return (
            store.under("levels")
            if self.chain and store.folder and self.settings.options.keep_levels == "all"
            else None
        )

    def _local_round(self, index: int, bounds: list[int]) -> LocalRound:
        store = self.workspace.store.under(stage_name(index))
        # The first round's rows are final. Assembly renumbers the others.
        factor = (store if index else self.workspace.store.under("factor")) if self.chain else None
        return LocalRound(store, factor, self._kept_store(), self._settings(index), bounds, self.fewest)

    def _local(
        self,
        index: int,
        bounds: list[int],
        sizes: list[int],
        task: Callable[[int], LocalResult],
        known: Callable[..., list[LocalResult]] | None = None,
    ) -> Round:
        mine = self.workspace.under(stage_name(index))
        shares_left: list[float] = []

        def foresee(_: int, result: LocalResult) -> None:
            """The edges that the first round leaves decide how long the others take."""
            cut = result.cut.length("row") / 2
            shares_left.append((result.levels[-1].edges + cut) / max(result.levels[0].edges + cut, 1))
            mine.progress.revise(_eliminating(0), costs.later_rounds(sum(shares_left) / len(shares_left)))

        def run(parts: Iterable[int]) -> list[LocalResult]:
            tasks = [partial(task, part) for part in parts]
            at_once = mine.budget.at_once(max(sizes))
            return mine.resumable(_eliminating(index), tasks, LocalResult, at_once, None if index else foresee)

        leftovers = Leftovers(known(run) if known else run(range(len(bounds) - 1)), bounds)
        cuts = leftovers.groups(self._settings(index).partition, self.settings.largest)
        joins = [partial(leftovers.join, mine.store, part, *span) for part, span in enumerate(itertools.pairwise(cuts))]
        following = level_of(
            mine.resumable(f"round {index} join", joins, LevelPart), np.take(leftovers.offsets, cuts).tolist()
        )
        return Round(*_levels_of(leftovers.results), following, leftovers)

    def _wide(self, index: int, level: Level, depth: int) -> Round:
        mine = self.workspace.under(stage_name(index))
        step = Ledger.run(mine, partial(eliminate_level, self._settings(index), level, depth))
        names = self.keep(index, level, step.label)
        step.label.release()
        if self.settings.is_large:
            # Only assembly needs them, and until then they would cut the arena into small pieces.
            for rows in step.eliminated:
                rows.release()
        info = level.info(level.vertices - step.next.vertices)
        return Round([info], [names], step.next, label=step.label, eliminated=step.eliminated)

    def keep(self, index: int, level: Level, label: ArraySet | None) -> list[str]:
        """Save a whole level's edges, if they are wanted."""
        if not (store := self._kept_store()):
            return []
        parts = range(len(level.parts))
        tasks = [partial(save_level, store, f"round-{index}-part-{p}-0", self.settings, level, label, p) for p in parts]
        return self.workspace.runner.map("keep", tasks)


def _levels_of(results: list[LocalResult]) -> tuple[list[LevelInfo], list[list[str]]]:
    """Level k is all partitions after k local levels, or after their last, with the cut."""
    cut = LevelInfo(0, sum(r.cut.length("row") for r in results) // 2, 0, sum(r.cut_copies for r in results) // 2)
    levels, names = [], []
    for depth in range(max(2, *(len(result.levels) for result in results)) - 1):
        places = [(result, min(depth, len(result.levels) - 1)) for result in results]
        levels.append(LevelInfo(*map(sum, zip(cut, *(result.levels[at] for result, at in places), strict=True))))
        names.append([name for r, at in places if r.kept_levels for name in (r.kept_levels[at], r.kept_levels[-1])])
    return levels, names
