"""Test graphs, and the dense linear algebra that the solver is held to."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from schurwalk import gallery


def laplacian(n, u, v, w=None):
    upper = sp.coo_array((np.ones(len(u)) if w is None else w, (u, v)), (n, n)).tocsr()
    adjacency = upper + upper.T
    adjacency = adjacency - sp.diags_array(adjacency.diagonal())
    return (sp.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


def random_graph(n, edges, seed, decades=2, connected=True):
    random = np.random.default_rng(seed)
    u, v = random.integers(n, size=(2, edges))
    if connected:
        u, v = np.append(u, np.arange(1, n)), np.append(v, random.integers(np.arange(1, n)))
    return laplacian(n, u, v, 10 ** random.uniform(-decades / 2, decades / 2, len(u)))


def barbell(bell, bar):
    u, v = np.triu_indices(bell, 1)
    path = np.arange(bell - 1, bell + bar)
    return laplacian(2 * bell + bar, np.r_[u, u + bell + bar, path], np.r_[v, v + bell + bar, path + 1])


FAMILIES = {
    "grid": lambda: gallery.grid((14, 14)),
    "weighted": lambda: random_graph(180, 400, seed=1),
    "barbell": lambda: barbell(40, 90),
}


def sides(L, columns, seed=0):
    return L @ np.random.default_rng(seed).standard_normal((L.shape[0], columns))


def residuals(L, x, b):
    return np.linalg.norm(L @ x - b, axis=0) / np.linalg.norm(b, axis=0)


def pinv(L):
    """The null space comes from the components: a threshold on eigenvalues would depend on how the BLAS rounds."""
    L = L.toarray() if sp.issparse(L) else L
    _, component = connected_components(L != 0)
    grounded = np.abs(L.sum(axis=1)) > 1e-13 * L.diagonal()
    floating = ~np.isin(component, component[grounded])
    null = (component[:, None] == component) * floating / np.bincount(component)[component]
    scale = L.diagonal().max(initial=0) or 1
    return np.linalg.inv(L + scale * null) - null / scale


def energy_error(L, x, exact):
    def norm(v):
        return np.sqrt(np.sum(v * (L @ v), axis=0))

    return norm(x - exact) / norm(exact)


def schur(L, kept):
    L = L.toarray() if sp.issparse(L) else L
    gone = np.setdiff1d(np.arange(len(L)), kept)
    across = L[np.ix_(kept, gone)]
    return L[np.ix_(kept, kept)] - across @ pinv(L[np.ix_(gone, gone)]) @ across.T


def relative_spectrum(approximate, exact):
    """The eigenvalues of one connected Laplacian against another, away from the constants."""
    return scipy.linalg.eigvalsh(approximate[1:, 1:], exact[1:, 1:])


def spectral_distance(approximate, exact):
    return np.abs(np.log(relative_spectrum(approximate, exact))).max()


def resistance_matrix(L):
    green = pinv(L)
    return np.add.outer(green.diagonal(), green.diagonal()) - 2 * green


def edge_lines(L, separator=" "):
    upper = sp.triu(L, 1, "coo")
    triples = zip(upper.row.tolist(), upper.col.tolist(), (-upper.data).tolist(), strict=True)
    return "".join(f"{u}{separator}{v}{separator}{w!r}\n" for u, v, w in triples)


def snapshot(*folders):
    """Every file's bytes and time."""
    files = itertools.chain.from_iterable(folder.rglob("*") for folder in folders)
    return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in files if f.is_file() and f.name != ".lock"}
