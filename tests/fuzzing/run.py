"""Feeds mutated files to the parsers, and compares with `reference`. test_mutated_files.py starts it.

python run.py EXAMPLES [SAMPLE ...]     in a scratch folder; prints each sample's outcomes as JSON
"""

import faulthandler
import io
import json
import math
import os
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import hypothesis
import numpy as np
import reference
import scipy.sparse
from hypothesis import strategies as st
from mutations import mutated, mutated_archive

from schurwalk import InputError, SchurwalkWarning
from schurwalk.formats.graphs.matrix_market import load_matrix_market
from schurwalk.formats.text import chunks
from schurwalk.formats.values import keyed
from schurwalk.options import GraphOptions, Resources, TextOptions
from schurwalk.runtime.arena import Arena
from schurwalk.session import Session
from schurwalk.sources import source_of
from schurwalk.stages.text import tokens
from schurwalk.store.workspace import Workspace
from schurwalk.workflow import schema
from schurwalk.workflow.document import Document

# Long enough for the example that compiles the kernels.
HANG_SECONDS = 180
NUMBERS, NAMES = [1, 2, 3, 10, 30], ["ann", "bo b", "c,y", "di"]
BANNER = "%%MatrixMarket matrix "
WORKFLOW = """\
graph: {path: "g.txt", weights: resistance, ground: 0.5}
store: s.zarr
resources:
  memory: 2GB  # half
chain: {seed: 3, stop_early: true}
tasks:
  - solve: &a {rhs: b.npy, out: x.npy, rtol: 1e-8}
  - solve: *a
  - schur:
      terminals: 't.txt'
      out: s.mtx
"""


def session_of(path, **options):
    options = GraphOptions(**options)
    return Session(source_of(path, options), None, options, {}, Workspace.open(Resources(memory="1GB", workers=1)))


def read_graph(path, **options):
    with session_of(path, **options) as session:
        ids, edges = session.vertices.array().tolist(), {}
        for source, target, weight, _ in session.graph.upper_edges():
            edges |= {frozenset((ids[u], ids[v])): w for u, v, w in zip(source, target, weight, strict=True)}
    return reference.Graph(ids, edges)


def read_values(path, vertices, options):
    batches = keyed.keyed_values(path, vertices, options).batches
    return {row: values for rows, block in batches for row, values in zip(rows.tolist(), block.tolist(), strict=True)}


def read_matrix(path):
    found = load_matrix_market(path, TextOptions(), Arena(1 << 20))
    if not np.isfinite(found.data if scipy.sparse.issparse(found) else found).all():
        raise InputError(f"{path}: a solve refuses such values as it reads their columns")
    if scipy.sparse.issparse(found) and math.prod(found.shape) < 10_000:
        return found.toarray()
    return found


def read_workflow(path):
    schema.load(path)
    return Document.read(path).data


def same(ours, theirs):
    if isinstance(ours, dict):
        return isinstance(theirs, dict) and set(ours) == set(theirs) and all(same(ours[k], theirs[k]) for k in ours)
    if isinstance(ours, list | tuple | np.ndarray):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    if isinstance(theirs, str) and (ours is None or isinstance(ours, bool)):
        return theirs.lower() in {None: ("", "~", "null"), True: ("true",), False: ("false",)}[ours]
    if isinstance(ours, float):
        return math.isclose(ours, float(theirs), rel_tol=1e-12)
    return ours == (int(theirs) if isinstance(ours, int) and isinstance(theirs, str) else theirs)


def archive(layout):
    dense = np.array([[0, 1.5, 2, 0], [1.5, 0, 0.25, 0], [2, 0.25, 0, 4], [0, 0, 4, 0]])
    scipy.sparse.save_npz(file := io.BytesIO(), scipy.sparse.csr_array(dense).asformat(layout), compressed=False)
    return file.getvalue()


def samples():
    """For each file's name: its contents, our reader, and the reference."""
    graphs = {
        "list.txt": ("# remark\n1 2 1.5\n1 3 2\n2 3 .25\n3 10 4\n10 30 1e1\n", partial(reference.edge_list, width=3)),
        "bare.txt": ("11\t12\n11\t13\n12\t13\n13\t99999999999\n", partial(reference.edge_list, width=2)),
        "out.konect": ("% sym positive\n% 4 3 3\n1 2 1 90\n2 1 2 91\n2 3 1 92\n1 3\n", reference.konect),
        "names.csv": ('source,target,weight\nann,bo b,1.5\n"c,y",ann,2\ndi,"c,y",4\nann,di,1\n', reference.named_list),
        "commas.csv": (
            "from;to;weight\r\n1;2;1,5\r\n1;3;2\r\n2;3;0,25\r\n3;4;4\r\n",
            partial(reference.edge_list, width=3, header="from;to;weight", delimiter=";"),
        ),
        "real.mtx": (
            BANNER + "coordinate real general\n% c\n4 4 4\n2 1 1.5\n3 1 2\n3 2 .25\n4 3 4\n",
            reference.matrix_market,
        ),
        "pattern.mtx": (BANNER + "coordinate pattern symmetric\n4 4 3\n2 1\n3 1\n4 3\n", reference.matrix_market),
        "array.mtx": (BANNER + "array real symmetric\n3 3\n4\n-1.5\n-2\n3\n0\n7\n", reference.matrix_market),
        "plain.graph": ("% c\n5 4\n2 3\n1 3\n1 2 4\n3\n\n", reference.metis),
        "weighted.graph": ("3 2 011\n7 2 5 3 2\n7 1 5\n7 1 2\n", reference.metis),
        "roads.gr": ("c roads\np sp 4 4\na 1 2 15\na 2 1 15\nc more\na 1 3 2\na 3 4 4\n", reference.dimacs),
        "cells.asc": (
            "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -1\n1 2.5 -1\n4 1e1 3\n",
            reference.ascii_grid,
        ),
        "pace.gr": ("p tw 4 3\n1 2\n2 3\n3 4\n", reference.dimacs),
    }
    found = {name: (content.encode(), read_graph, expected) for name, (content, expected) in graphs.items()}
    for layout in ("csr", "coo", "bsr", "dia"):
        expected = reference.npz if layout.startswith("c") else reference.npz_by_scipy
        found[f"{layout}.npz"] = archive(layout), read_graph, expected
    for name, content in {
        "dense-b.mtx": "array real general\n3 2\n4\n-1.5\n-2\n3\n0\n7\n",
        "sparse-b.mtx": "coordinate real general\n3 2 3\n1 1 4\n3 1 -1.5\n2 2 7\n",
    }.items():
        found[name] = (BANNER + content).encode(), read_matrix, reference.matrix_market_values
    readers = {"values": read_values, "pairs": keyed.read_pairs, "terminals": keyed.read_terminals}
    tables = {
        "values.txt": "1 1.5 0\n30 -1 2e3\n3 .5 7\n2 1 1\n",
        "values.csv": 'vertex,day,night\nann,1.5,0\n"c,y",-1,2e3\ndi,3,4\n',
        "pairs.txt": "1 2\n30 3\n10 10\n2 3\n",
        "pairs.csv": 'source,target\nann,bo b\n"c,y",di\ndi,ann\n',
        "terminals.txt": "10\n2\n30\n1\n",
        "terminals.csv": 'terminal\nbo b\n"c,y"\nann\ndi\n',
    }
    for name, content in tables.items():
        holds, named = name.partition(".")[0], name.endswith(".csv")
        ids = NAMES if named else NUMBERS
        Path("known").write_text("source,target\n" + "".join(f'"{vertex}","{vertex}"\n' for vertex in ids))
        with session_of("known") as session:
            ours = partial(readers[holds], vertices=session.vertices)
        form = {"header": content.split()[0], "delimiter": ","} if named else {"header": None, "delimiter": None}
        option = {"options" if holds == "values" else "text": TextOptions()}
        found[name] = content.encode(), partial(ours, **option), partial(getattr(reference, holds), ids=ids, **form)
    return found | {"workflow.yaml": (WORKFLOW.encode(), read_workflow, reference.document)}


def outcome(name, data, read, expected):
    Path(name).write_bytes(data)
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    with warnings.catch_warnings():
        # Any other warning would be noise in the user's terminal.
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", SchurwalkWarning)
        try:
            ours = read(name)
        except InputError as error:
            assert name in str(error), f"the file is not named: {error}"
            return "refused"
    try:
        theirs = expected(data)
    except reference.Unclear:
        return "unchecked"
    except reference.Broken:
        raise AssertionError(f"a broken file was read as {ours}") from None
    assert same(ours, theirs), f"read as {ours}, not {theirs}"
    return "right"


def fuzz(name, data, read, expected, examples):
    assert outcome(name, data, read, expected) == "right", name
    outcomes, whole = Counter(), chunks.CHUNK

    @hypothesis.settings(
        max_examples=examples,
        derandomize="SCHURWALK_FUZZ" not in os.environ,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given((mutated_archive if name.endswith(".npz") else mutated)(data), st.sampled_from([whole, 16]))
    def check(data, chunk):
        chunks.CHUNK = chunk
        outcomes[outcome(name, data, read, expected)] += 1

    try:
        check()
    finally:
        chunks.CHUNK = whole
    return outcomes


def bounds_are_checked():
    """Let a kernel that the readers use write past the end of a view, into memory that is ours."""
    fields = tokens.Fields(*(np.zeros(9, np.uint32)[:size] for size in (1, 9, 9, 9)))
    try:
        tokens.cut(np.frombuffer(b"1 2\n", np.uint8).copy(), ord(" "), np.zeros(256, bool), True, False, fields)
    except IndexError:
        return True
    return False


if __name__ == "__main__":
    faulthandler.enable()
    report = {"bounds are checked": bounds_are_checked(), "outcomes": {}}
    for name, sample in samples().items() if int(sys.argv[1]) else ():
        if name in sys.argv[2:] or not sys.argv[2:]:
            report["outcomes"][name] = fuzz(name, *sample, int(sys.argv[1]))
    print(json.dumps(report))
