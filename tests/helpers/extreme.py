"""Badly scaled problems, and their answers by elimination with hundreds of digits."""

import heapq
import warnings
from typing import NamedTuple

import gmpy2
import numpy as np
import scipy.sparse as sp
from gmpy2 import mpfr
from scipy.sparse.csgraph import connected_components

import schurwalk
from schurwalk import gallery

TOLERANCE = 1e-5


class Verdict(NamedTuple):
    """`error` is relative to the largest entry of a solution, or to a resistance."""

    task: str
    converged: bool
    error: float


def exact_solutions(W, ground, columns, fixed=None):
    """x with (L + ground) x = b for each column, and 0 at the last vertex of each component without a ground."""
    fixed, n = fixed or {}, W.shape[0]
    rows = [
        dict(zip(W.indices[a:b].tolist(), map(mpfr, W.data[a:b]), strict=True))
        for a, b in zip(W.indptr, W.indptr[1:], strict=False)
    ]
    ground, B = [mpfr(g) for g in ground], np.array([[mpfr(value) for value in b] for b in columns], object).T
    x, order = np.full(B.shape, mpfr(0)), []
    for v, value in fixed.items():
        x[v] = mpfr(value)
        for u, weight in rows[v].items():
            del rows[u][v]
            ground[u] += weight
            B[u] += weight * mpfr(value)
    waiting, done = sorted((len(rows[v]), v) for v in range(n)), set(fixed)
    while waiting:
        degree, v = heapq.heappop(waiting)
        if v in done or degree != len(rows[v]):
            continue
        done.add(v)
        pivot = sum(rows[v].values(), ground[v])
        order.append((v, pivot))
        for u, weight in rows[v].items():
            share, row = weight / pivot, rows[u]
            del row[v]
            for t, other in rows[v].items():
                if t != u:
                    row[t] = row.get(t, 0) + share * other
            ground[u] += share * ground[v]
            B[u] += share * B[v]
            heapq.heappush(waiting, (len(row), u))
    for v, pivot in reversed(order):
        if pivot:
            x[v] = sum((weight * x[u] for u, weight in rows[v].items()), B[v]) / pivot
    return x.T


def _structure(random, n):
    kind = random.choice(["grid", "cube", "chimera", "points", "hubs"])
    seed = int(random.integers(2**31))
    if kind in ("grid", "cube"):
        return gallery.grid((round(n ** (1 / 2)),) * 2 if kind == "grid" else (round(min(n, 350) ** (1 / 3)),) * 3)
    if kind == "points":
        return gallery.nearest_neighbour(n, 3, dimensions=2, seed=seed)
    return gallery.chimera(min(n, 260), seed) if kind == "chimera" else gallery.power_law(min(n, 300), 4, seed=seed)


def _exponents(random, u, v, n):
    """Each edge's share of the range, from 0 (the lightest) to 1."""
    style = random.choice(["scattered", "clusters", "outliers", "bridges", "wires"])
    cluster = np.arange(n) * int(random.integers(2, 9)) // n
    if style == "clusters":
        level = random.random(9)
        share = np.minimum(level[cluster[u]], level[cluster[v]])
    elif style == "outliers":
        level = np.where(random.random(n) < random.uniform(0.02, 0.3), random.random(n) ** 3, 1.0)
        share = np.minimum(level[u], level[v])
    elif style == "bridges":
        share = np.where(cluster[u] == cluster[v], 1.0, random.random(9)[cluster[u]] ** 3)
    else:
        share = (
            random.random(len(u)) if style == "scattered" else 1.0 * (random.random(len(u)) < random.uniform(0.1, 0.7))
        )
    share = share + random.uniform(0, 0.03, len(u))
    return (share - share.min()) / np.ptp(share)


def _right_hand_sides(random, W, ground, span):
    """Entries of all sizes, of one sign, exactly balanced pairs, and the currents of random potentials."""
    n = W.shape[0]
    sizes = 10 ** -random.uniform(0, span, n)
    pairs, ends = np.zeros(n), random.permutation(n)[: 2 * int(random.integers(1, 3))].reshape(2, -1)
    pairs[ends[0]], pairs[ends[1]] = sizes[ends[0]], -sizes[ends[0]]
    g = random.standard_normal(n)
    return [random.standard_normal(n) * sizes, sizes, pairs, (W.sum(axis=1) + ground) * g - W @ g]


def _pseudoinverse(W, ground, columns, span):
    """L⁺b, and the same with a sum that is only rounding taken as zero, as the manual allows for wide ranges."""
    count, component = connected_components(W > 0)
    floating = [component == c for c in range(count) if not ground[component == c].any()]
    B = np.array([[mpfr(value) for value in b] for b in 2 * columns], object)
    for index, b in enumerate(B):
        for mine in floating:
            total, size = b[mine].sum(), np.abs(b[mine]).sum()
            rounded = index >= len(columns) and total and span > 14 and abs(total) <= mpfr(8 * 2.0**-52) * size
            b[mine] -= total * np.abs(b[mine]) / size if rounded else total / int(mine.sum())
    X = exact_solutions(W, ground, B)
    for mine in floating:
        X[:, mine] -= X[:, mine].sum(axis=1, keepdims=True) / int(mine.sum())
    return X.astype(float).reshape(2, len(columns), -1)


def _verdicts(task, result, exact):
    errors = np.abs(result.x.T - exact).max(axis=-1) / np.maximum(np.abs(exact).max(axis=-1), 1e-300)
    errors = errors.min(axis=0)
    return [
        Verdict(task, bool(ok), float(error))
        for ok, error in zip(np.ravel(result.converged), np.ravel(errors), strict=True)
    ]


def _earlier_weights(random, W, ground):
    """Those of a graph that has since become this one: all moved by some factor, a few by far more, and a few new."""
    upper = sp.triu(W, 1, "coo")
    spread = random.choice([1.0, 1.2, 2.4, 2.4, 1e4])
    common = 10 ** random.uniform(-3, 3)
    weight = upper.data * common * spread ** random.uniform(-1, 1, upper.nnz)
    few = random.integers(upper.nnz, size=random.choice([0, 0, 1, 5]))
    weight[few] *= random.choice([0, 1e-4, 1e-2, 1e2])
    earlier = sp.csr_array((weight, upper.coords), W.shape)
    earlier.eliminate_zeros()
    return earlier + earlier.T, ground * common * spread ** random.uniform(-1, 1, len(ground))


def trial(decades, seed, through_update=False, **options):
    """Solves, a `fixed` solve and resistances on one graph whose weights span up to `decades`.

    With `through_update`, its chains are updates of other weights' chains. A task's name then says if one was kept.
    """
    random = np.random.default_rng([decades, seed])
    upper = sp.triu(_structure(random, int(random.choice([12, 60, 150, 300, 600]))), 1, "coo")
    n, span = upper.shape[0], decades * min(1.0, random.uniform(0.6, 1.2))
    lightest = random.uniform(-span, 0)
    W = sp.csr_array((10 ** (lightest + span * _exponents(random, upper.row, upper.col, n)), upper.coords), (n, n))
    W = sp.csr_array(W + W.T)
    ground = 10 ** (lightest + span * random.random(n)) * (random.random(n) < random.choice([0, 0, 2 / n, 0.2]))
    options = {"seed": seed, "last_level": int(random.choice([200, 200, 10])), **options}
    options.setdefault("partition_edges", [None, None, 150][seed % 3])
    columns, ends = _right_hand_sides(random, W, ground, span), random.permutation(n)[:4]
    pairs = [(a, b) for a in ends for b in ends if a < b][: int(random.choice([2, 6]))]
    fixed = {int(v): float(random.random()) for v in random.permutation(n)[: int(random.integers(2, 2 + n // 5))]}
    earlier_W, earlier_ground = _earlier_weights(random, W, ground)

    def chain_with(**boundary):
        if not through_update:
            return schurwalk.factorize(W, ground=ground, **boundary, **options), ""
        earlier = schurwalk.factorize(earlier_W, ground=earlier_ground, **boundary, **options)
        later = earlier.update(W, ground=ground, **boundary)
        return later, ", chain kept" if "kept the earlier chain" in str(later) else ", sampled anew"

    with warnings.catch_warnings(), gmpy2.context(precision=200 + 10 * decades):
        warnings.simplefilter("ignore", schurwalk.SchurwalkWarning)
        chain, how = chain_with()
        exact = _pseudoinverse(W, ground, columns, span)
        found = _verdicts(f"solve{how}", chain.solve(np.column_stack(columns)), exact)
        X = exact_solutions(W, ground, [np.eye(n)[a] - np.eye(n)[b] for a, b in pairs])
        for (a, b), x, resistance in zip(pairs, X, chain.resistances(pairs), strict=True):
            if not np.isinf(resistance):
                error = abs(resistance / float(x[a] - x[b]) - 1)
                found.append(Verdict(f"resistance{how}", not np.isnan(resistance), error))
        chain, how = chain_with(fixed=fixed)
        exact = exact_solutions(W, ground, [np.zeros(n)], fixed).astype(float)
        found += _verdicts(f"fixed{how}", chain.solve(), exact)
    return found
