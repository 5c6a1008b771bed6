"""Bringing a source and a store together: is the store this graph's, what is left to do, and who may write.

A store's root says what it was made from (see `identity.py`). A `Session` compares that with what it is asked for,
takes from the store what is finished, and ingests or builds the rest.
"""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .doubts import accepting, warn
from .errors import InputError, SchurwalkError, plural
from .factorization.builder import FINISHED_STAGES, build, tidy
from .factorization.format1 import migrate, raised_weights, stored_factor
from .factorization.update.choice import updated
from .factorization.update.same_vertices import check_same_vertices
from .formats.edges import EdgeSource
from .formats.files import FileSource
from .formats.fingerprints import IN_PIECES
from .identity import IDENTIFYING, REBUILD, identity_of, refuse_other_options
from .ingest.doubts import unsettled
from .ingest.partitions import ingest
from .model.factor import Factor
from .model.graph import Graph, size_in_words
from .model.vertices import Vertices
from .options import ChainOptions, GraphOptions, SolveOptions, check
from .runtime.costs import Size
from .runtime.forecast import BUILD, INGEST
from .solver.factorized import Factorized
from .solver.projections import UNMEASURED
from .stages.support.arrays import Array
from .store.folders import LocalFolder, open_folder
from .store.ledger import Ledger
from .store.manifests import Identity
from .store.store import EXCHANGE, Store, is_store
from .store.workspace import Workspace


def stored_chain_at(location: str, workspace: Workspace) -> Factorized:
    """The chain of a finished store, which is only read, and without repeating its warnings."""
    store = Store(workspace.arena, open_folder(location))
    options = check(ChainOptions, store.root().chain)
    graph = store.read("input", Graph)
    factor = stored_factor(store)
    if graph is None or factor is None:
        raise InputError(f"the store {location} is not finished, so it has no chain to update")
    return Factorized(replace(workspace, store=store), graph, factor, options)


def _with_defaults_of(like: Factorized, chain_keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """The chain options that were given, and for the rest those of an earlier chain, unless the preset is another."""
    if chain_keys.get("preset") not in (None, like.options.preset):
        return chain_keys
    stated = {key: value for key, value in chain_keys.items() if value is not None}
    return like.options.model_dump(exclude={"keep_levels"}) | stated


def _check_store_as_source(source: str, store: str | None, like: Factorized | None, fresh: bool) -> None:
    """Refuse the options that need the graph itself, where a finished store stands for it."""
    if store is not None and os.path.abspath(store) != os.path.abspath(source):
        raise InputError(f"{source} is a store already, so it takes no other store ({store})")
    if like:
        raise InputError(f"{source} is a store, which has its chain already; give the graph itself")
    if fresh:
        raise InputError(f"--fresh would delete {source}, and there is no graph to build it again from")


class Session(contextlib.ExitStack):
    """A graph, and on demand its chain. A store's lock is held from the first write until the chain is built.

    `chain_keys` are the chain options that the user gave, which a finished store must agree with. With `like`, the
    graph must have the vertices of that chain, whose options are the defaults. Once the chain is there, `reuse` says
    how much of that one it has.
    """

    def __init__(
        self,
        source: EdgeSource | str,
        store: str | None,
        graph_options: GraphOptions,
        chain_keys: Mapping[str, Any],
        workspace: Workspace,
        fresh: bool = False,
        like: Factorized | None = None,
    ) -> None:
        super().__init__()
        if like:
            chain_keys = _with_defaults_of(like, chain_keys)
        self.graph_options = graph_options
        self.reuse = ""
        self._chain_keys = chain_keys
        self._fresh = fresh
        self._like = like
        self.options = check(ChainOptions, chain_keys)
        self.source = None if isinstance(source, str) else source
        if isinstance(source, str):
            _check_store_as_source(source, store, like, fresh)
            store = source
        self.folder = None if store is None else open_folder(store)
        self.workspace = replace(workspace, store=Store(workspace.arena, self.folder))
        self.enter_context(accepting(graph_options.accept))
        self._lock = self.enter_context(contextlib.ExitStack())
        self._writable: Workspace | None = None
        self._graph: Graph | None = None
        self._factorized: Factorized | None = None

    # Not `cached_property`: before Python 3.12 its one lock would make all sessions take turns.
    @property
    def graph(self) -> Graph:
        """The graph. The first use ingests it, unless the store has it."""
        if self._graph is None:
            self._graph = self._open_graph()
        return self._graph

    @property
    def factorized(self) -> Factorized:
        """The graph with its chain. The first use builds that, unless the store has it."""
        if self._factorized is None:
            self._factorized = self._factorize()
        return self._factorized

    def _open_graph(self) -> Graph:
        """Read or ingest the graph, and tell the user of its size and of any doubts about it."""
        graph = self._graph_of_source_store() if self.source is None else self._ingested(self.source)
        if self._like and self.source:
            vertices = Vertices(graph.ids, graph.vertices, self.workspace.arena)
            if not check_same_vertices(self._like.vertices, vertices, bool(graph.from_matrix), self.source.name):
                self._like = None
                self.reuse = "built anew, as the vertices stand in another order"
                warn(
                    "order",
                    f"{self.source.name} has the vertices of the earlier chain in another order, so the rows of "
                    "right-hand sides and solutions in arrays are not the earlier ones. Give values by id.",
                )
        self._use_store_for_scratch()
        self.workspace.progress.set_graph_size(Size(graph.vertices, graph.edges, self.workspace.arena.limit))
        self.workspace.progress.skip(INGEST, 1)
        size = size_in_words(graph.vertices, graph.edges, graph.components)
        self.workspace.progress.say("; ".join([f"graph: {size}", *graph.notes]))
        self._warn_of(graph)
        return graph

    def _warn_of(self, graph: Graph) -> None:
        for doubt in unsettled(graph.warnings, self.graph_options):
            warn(doubt.code, doubt.message)

    @property
    def vertices(self) -> Vertices:
        return Vertices(self.graph.ids, self.graph.vertices, self.workspace.arena)

    def _factorize(self) -> Factorized:
        """Take the chain from the store, or make it from the earlier one, or build it. Then let go of the lock."""
        graph = self.graph
        factor = stored_factor(self.workspace.store)
        if factor:
            self.workspace.progress.skip(BUILD, 1)
        if self.source is not None and factor:
            self.workspace.progress.say("the stored chain is complete")
            self._finish_tidying()
        elif self._like:
            graph, factor, self.reuse = updated(self.writable(), graph, self.options, self._like)
            self._graph = graph
            self._like = None
            self.workspace.progress.say(self.reuse)
        elif self.source is not None:
            factor = build(self.writable(), graph, self.options)
        if factor is None:
            raise self._unfinished()
        self._unlock()
        self._warn_of_factor(graph, factor)
        return Factorized(self.workspace, graph, factor, self.options, not raised_weights(graph, factor))

    def _finish_tidying(self) -> None:
        """Remove the stages that are left if a kill came between the last manifest and the tidying."""
        store = self.workspace.store
        if store.root().format_version > 1 and set(store.stages()) - set(FINISHED_STAGES):
            with contextlib.suppress(SchurwalkError):
                tidy(self.writable().store)

    def _warn_of_factor(self, graph: Graph, factor: Factor) -> None:
        if factor.repaired:
            advice = "Use more copies." if self.options.walks == "coupled" else "Use more copies, or walks: coupled."
            warn(
                "repaired",
                f"sampling cut {plural(factor.repaired, 'piece')} off the graph. The chain was repaired, "
                f"so solutions are right, but they may take many iterations. {advice}",
            )
        if graph.signed and (factor.smallest or 0) <= UNMEASURED:
            warn(
                "not-converged",
                "this matrix is too far from a Laplacian, or singular in another way, so no solution can be "
                "vouched for. Use a direct solver, or scipy.sparse.linalg.cg.",
            )

    def stored_graph(self) -> Graph | None:
        """The graph, if the store has it, made from this very source with these options. Nothing is written."""
        if self.source is None:
            return self.graph
        if self.folder is None or not is_store(self.folder):
            return None
        if self._graph is None:
            with contextlib.suppress(InputError):
                self._graph = self._finished_graph(self._identity_with(self.source))
            if self._graph:
                self._warn_of(self._graph)
        return self._graph

    def stored_chain(self) -> Factorized | None:
        """The chain, if the store has the graph and its finished factor. Nothing is written."""
        graph = self.stored_graph()
        factor = stored_factor(self.workspace.store) if graph else None
        if graph is None or factor is None:
            return None
        return Factorized(self.workspace.local(), graph, factor, self.options, not raised_weights(graph, factor))

    def writable(self) -> Workspace:
        """The workspace for work that is to be stored. The first call takes the store's lock.

        A finished store that stands for the graph may be read-only, so then nothing is stored.
        """
        if self._writable is None:
            stored = self.folder is not None and self.source is not None
            if self.folder is not None and stored:
                self._lock.enter_context(self.folder.locked())
                self._lock.callback(self._clear_exchange)
                self._clear_exchange()
                self._clear_finished_ingest()
                self._use_store_for_scratch()
            self._writable = self.workspace.working(stored)
        return self._writable

    def _unlock(self) -> None:
        self._lock.close()
        self._writable = None

    def _clear_exchange(self) -> None:
        with contextlib.suppress(SchurwalkError):
            self.workspace.store.remove(EXCHANGE)

    def _clear_finished_ingest(self) -> None:
        """Remove the temporaries that are left if a kill came just after the graph's manifest was written."""
        store = self.workspace.store
        with contextlib.suppress(SchurwalkError):
            if store.read("input", object) is not None:
                Ledger.clear(store.under("input"))

    def _use_store_for_scratch(self) -> None:
        """Put scratch files into the store, unless they have a place already.

        The user chose the store's disk for its room. The temporary folder is often small, or in memory.
        """
        arena = self.workspace.arena
        if arena.scratch is None and isinstance(self.folder, LocalFolder) and os.access(self.folder.root, os.W_OK):
            arena.scratch = str(self.folder.root)

    def _graph_of_source_store(self) -> Graph:
        """The graph of a store that is the source itself. Options that were given must agree with the store's."""
        root = self.workspace.store.root()
        given = self.graph_options.model_dump(include=self.graph_options.model_fields_set & set(IDENTIFYING))
        asked = self._identity(root.source)
        self._compare(root.graph, {key: asked.graph[key] for key in given})
        stated = {key: value for key, value in asked.chain.items() if self._chain_keys.get(key) is not None}
        self._compare(root.chain, stated)
        self.options = check(ChainOptions, root.chain)
        manifest = self.workspace.store.read("input", Graph)
        if manifest is None:
            raise self._unfinished("input")
        return manifest

    def _unfinished(self, stage: str = "factor") -> InputError:
        assert self.folder is not None
        return InputError(
            f"the store {self.folder.location} is not finished: {stage}/zarr.json is missing. "
            "Repeat the command that was building it."
        )

    def _ingested(self, source: EdgeSource) -> Graph:
        """The graph of a source: the store's if it has that already, and otherwise ingested, or the rest of it."""
        store = self.workspace.store
        with self.workspace.progress.stage("ingest"):
            if self.folder is None:
                return ingest(self.writable(), source, self.graph_options, self._solve)
            store.refuse_strangers()
            identity = self._identity_with(source)
            graph = None if self._fresh else self._finished_graph(identity)
            if graph and not self._outdated():
                return graph
            workspace = self.writable()
            # Another builder may have finished before we had the lock.
            graph = None if self._fresh else self._finished_graph(identity)
            if graph:
                return migrate(workspace.store, graph) if self._outdated() else graph
            if self._fresh and "input" in store.stages():
                # Nothing is deleted for the sake of a graph that turns out to be bad.
                ingest(self.workspace.working(stored=False), source, self.graph_options, self._solve)
            if self._fresh or not self._was_begun(identity):
                store.reset(identity)
            return ingest(workspace, source, self.graph_options, self._solve)

    def _was_begun(self, identity: Identity) -> bool:
        """Whether the store's ingest, which is unfinished, is of this very graph."""
        assert self.folder is not None
        return is_store(self.folder) and self.workspace.store.read("", Identity) == identity

    def _solve(self, graph: Graph, column: Array) -> bool:
        """Solve a column in place for the ingest, with a chain that is not kept. Returns whether it converged."""
        workspace = self.workspace.local()
        options = check(ChainOptions, {})
        factorized = Factorized(workspace, graph, build(workspace, graph, options), options)
        return factorized.solve_in_place(column, factorized.goal(SolveOptions())).converged

    def _outdated(self) -> bool:
        """Whether the store is unfinished and of format 1, so that it must be migrated. Format 2 goes on as it is."""
        store = self.workspace.store
        return store.root().format_version == 1 and store.read("factor", object) is None

    def _finished_graph(self, identity: Identity) -> Graph | None:
        """The store's graph, or None if its ingest is not finished. Raises if the store has another `identity`."""
        assert self.folder is not None and self.source is not None
        if not is_store(self.folder):
            return None
        store = self.workspace.store
        root = store.root()
        manifest = store.read("input", Graph)
        if manifest is None and store.stages() in ([], ["input"], ["input", EXCHANGE], [EXCHANGE]):
            return None
        identity = self._hashed_like(root, identity)
        if root.source != identity.source:
            raise InputError(
                f"the store {self.folder.location} was made from another graph than {self.source.name}, "
                f"or the file has changed. {REBUILD}"
            )
        self._compare(root.graph, identity.graph)
        if self._chain_keys.get("copies") is None and (root.chain["copies"], self.options.copies) == (2, "auto"):
            # That was the default for format 1, and the same command must resume.
            self.options = self.options.model_copy(update={"copies": 2})
        self._compare(root.chain, self._identity(root.source).chain)
        return manifest

    def _hashed_like(self, root: Identity, identity: Identity) -> Identity:
        """Our `identity`, with the source hashed in the way that the store's `root` was, which may be an older one."""
        assert self.source is not None
        if isinstance(self.source, FileSource) and not root.source.startswith(IN_PIECES):
            identity = self._identity(self.source.fingerprint())
        if root.format_version < 3 and (root.source, root.graph) != (identity.source, identity.graph):
            # Those formats hashed a folder with all that a file manager had left in it.
            with_leavings = self._identity(self.source.fingerprint(leavings=True), leavings=True)
            if root.source == with_leavings.source:
                return with_leavings
        return identity

    def _identity_with(self, source: EdgeSource) -> Identity:
        if isinstance(source, FileSource):
            return self._identity(source.fingerprint_in_pieces(self.workspace.runner))
        return self._identity(source.fingerprint())

    def _identity(self, source_hash: str, leavings: bool = False) -> Identity:
        return identity_of(source_hash, self.graph_options, self.options, leavings)

    def _compare(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        assert self.folder is not None
        refuse_other_options(self.folder.location, stored, wanted)
