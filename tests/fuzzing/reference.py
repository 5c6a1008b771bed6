"""Slow, plain readers that share no code with schurwalk's.

Each returns what a file holds, raises `Broken` if no reading of it is right, or `Unclear` if it takes a guess.
"""

import csv
import io
import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
import yaml


class Broken(Exception):
    pass


class Unclear(Exception):
    pass


class Graph(NamedTuple):
    """Ids in the order of the rows, and the weight of each unordered pair."""

    vertices: list
    edges: dict


def need(condition, otherwise=Unclear):
    if not condition:
        raise otherwise


def lines_of(data):
    need(re.fullmatch(rb"[\t\r\n -~]*", data))
    return data.decode().splitlines()


def integer(word):
    """Where the format leaves no room for a name."""
    need(re.search(r"\d", word) and not re.search(r"[^-+.,\deE\"]", word), Broken)
    need(re.fullmatch(r"[-+]?\d{1,18}", word))
    return int(word)


def number(word):
    need(not re.search(r'[,"dD]', word))
    need(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word) and math.isfinite(float(word)), Broken)
    return float(word)


def graph_of(vertices, arcs, combine=max):
    summed = defaultdict(float)
    for u, v, weight in arcs:
        need(u in vertices and v in vertices and weight >= 0, Broken)
        summed[u, v] += weight
    pairs = {frozenset((u, v)): combine((w, summed.get((v, u), 0))) for (u, v), w in summed.items() if u != v}
    return Graph(list(vertices), {pair: weight for pair, weight in pairs.items() if weight})


def counted_rows(data, comments):
    """The fields of each line that is no comment, blank ones too."""
    lines = [line for line in lines_of(data) if not line.lstrip().startswith(tuple(comments))]
    need(not any('"' in line or "#" in line for line in lines))
    return [line.split() for line in lines]


def counts(words):
    need(all(word.isdigit() for word in words))
    need(int(words[0]) < 10**5)
    return [int(word) for word in words]


def matrix_market_entries(data):
    """The shape, whether the matrix is mirrored, and the stored entries."""
    banner = re.match(rb"%%MatrixMarket matrix (coordinate|array) (real|pattern) (general|symmetric)\r?\n", data)
    need(banner)
    dense, pattern, mirrored = banner[1] == b"array", banner[2] == b"pattern", banner[3] == b"symmetric"
    rows = [row for row in counted_rows(data, "%") if row]
    need(rows and len(rows[0]) == 3 - dense, Broken)
    (n, columns, *entries), body = counts(rows[0]), rows[1:]
    need((n == columns or not mirrored) and entries in ([], [len(body)]), Broken)
    if dense:
        need(len(body) == (n * (n + 1) // 2 if mirrored else n * columns), Broken)
        places = [[str(i + 1), str(j + 1)] for j in range(columns) for i in range(j if mirrored else 0, n)]
        body = [place + row for place, row in zip(places, body, strict=True)]
    need(all(len(row) == 3 - pattern for row in body), Broken)
    arcs = [(integer(row[0]), integer(row[1]), 1 if pattern else number(row[2])) for row in body]
    return (n, columns), mirrored, arcs


def matrix_market(data):
    (n, columns), _, arcs = matrix_market_entries(data)
    need(n == columns, Broken)
    return matrix(range(1, n + 1), arcs)


def matrix_market_values(data):
    (n, columns), mirrored, arcs = matrix_market_entries(data)
    need(not mirrored and n * columns < 10_000)
    rows = [[0.0] * columns for _ in range(n)]
    for row, column, value in arcs:
        need(1 <= row <= n and 1 <= column <= columns, Broken)
        rows[row - 1][column - 1] += value
    return rows


def matrix(vertices, arcs):
    signs = {weight > 0 for u, v, weight in arcs if u != v and weight}
    need(len(signs) < 2 and all(weight >= 0 for u, v, weight in arcs if u == v))
    # Any other system is scaled first.
    for vertex in vertices if signs == {False} else ():
        need(sum(weight for u, v, weight in arcs if vertex in (u, v)) >= 0)
    need(signs != {False} or all(u >= v for u, v, _ in arcs))
    return graph_of(vertices, [(u, v, abs(weight)) for u, v, weight in arcs])


def dimacs(data):
    rows = [row for row in counted_rows(data, "cCn") if row]
    need(rows and len(rows[0]) == 4 and rows[0][0] == "p" and rows[0][1].isalpha())
    (n, m), body = counts(rows[0][2:]), rows[1:]
    need(len(body) == m, Broken)
    lettered = {row[0].lower() in ("a", "e") for row in body}
    need(len(lettered) < 2, Broken)
    body = [row[True in lettered :] for row in body]
    need({len(row) for row in body} in (set(), {2}, {3}), Broken)
    return graph_of(range(1, n + 1), [(integer(u), integer(v), number(w[0]) if w else 1) for u, v, *w in body])


def metis(data):
    rows = counted_rows(data, "%")
    need(rows and 2 <= len(rows[0]) <= 3)
    (n, m, *code), body = counts(rows[0]), rows[1:]
    need(code in ([], [0], [1], [10], [11]))
    skip, weighted = divmod(sum(code), 10)
    need(len(body) >= n and not any(body[n:]), Broken)
    arcs = []
    for u, row in enumerate(body[:n], 1):
        need(len(row) >= skip and (len(row) - skip) % (1 + weighted) == 0, Broken)
        places = range(skip, len(row), 1 + weighted)
        arcs += [(u, integer(row[at]), number(row[at + 1]) if weighted else 1) for at in places]
    need(all(u != v for u, v, _ in arcs))
    need(len(arcs) == 2 * m, Broken)
    return graph_of(range(1, n + 1), arcs)


def table(data, header, width, delimiter=None):
    """Rows of one width, under exactly this header, if any."""
    lines = [line for line in lines_of(data) if line.strip() and not line.startswith(("# ", "% "))]
    if header:
        need(lines and lines.pop(0) == header)
    need(lines and not any(re.search(r"[#%|]", line) for line in lines))
    if delimiter:
        field = rf'("[^"\t]*"|[^"\t{delimiter}]*)'
        need(all(re.fullmatch(rf"{field}({delimiter}{field})*", line) for line in lines))
        rows = [[field.strip() for field in row] for row in csv.reader(lines, delimiter=delimiter)]
    else:
        need(not any(re.search(r'[",;]', line) for line in lines))
        rows = [line.split() for line in lines]
    need(all(len(row) == width and all(row) for row in rows))
    return rows


def plain_integer(word):
    """Where anything else may be a name or a title."""
    need(re.fullmatch(r"0|-?[1-9]\d{0,17}", word))
    return int(word)


def edge_list(data, width, header=None, delimiter=None, combine=max):
    rows = table(data, header, width, delimiter)
    ends = [(plain_integer(row[0]), plain_integer(row[1])) for row in rows]
    values = [number(row[2].replace(",", ".") if delimiter == ";" else row[2]) if width > 2 else 1 for row in rows]
    arcs = [(*pair, value) for pair, value in zip(ends, values, strict=True)]
    return graph_of(sorted({end for pair in ends for end in pair}), arcs, combine)


def konect(data):
    need(data.startswith(b"% sym positive\n"))
    need(all(len(line.split()) <= 4 for line in lines_of(data) if not line.lstrip().startswith(("%", "#"))))
    # A line may leave out its time, and then its weight.
    whole = re.sub(rb"(?m)^([ \t]*[^\s%#]+[ \t]+[^\s#]+)(?=[ \t]*\r?$)", rb"\1 1", data)
    whole = re.sub(rb"(?m)^([ \t]*[^\s%#]+(?:[ \t]+[^\s#]+){2})(?=[ \t]*\r?$)", rb"\1 0", whole)
    need(b"#" not in data and b"\r" not in data.replace(b"\r\n", b""))
    return edge_list(whole, 4, combine=sum)


def named_list(data):
    rows = table(data, "source,target,weight", 3, ",")
    names = list(dict.fromkeys(name for row in rows for name in row[:2]))
    need(any(re.search("[f-z]", name) for name in names))
    return graph_of(names, [(u, v, number(weight)) for u, v, weight in rows])


def npz(data):
    try:
        with np.load(io.BytesIO(data)) as members:
            arrays = dict(members)
        layout, (n, columns), values = arrays["format"].item(), arrays["shape"].tolist(), arrays["data"]
    except Exception:
        raise Unclear from None
    need(type(n) is int and n < 10**5 and values.dtype.kind in "biuf" and values.ndim == 1)
    need(layout in (b"csr", b"csc", b"coo"))
    keys = ["indptr", "indices"] if layout != b"coo" else ["coords"] if "coords" in arrays else ["row", "col"]
    need(n == columns and n >= 0 and set(keys) <= set(arrays), Broken)
    need(all(arrays[key].dtype.kind in "iu" for key in keys), Broken)
    indices = list(arrays["coords"]) if keys == ["coords"] and arrays["coords"].ndim else [arrays[key] for key in keys]
    need(len(indices) == 2 and all(index.ndim == 1 for index in indices), Broken)
    major, minor = (index.tolist() for index in indices)
    need(len(minor) == len(values), Broken)
    if layout != b"coo":
        need(len(major) == n + 1 and major[0] == 0 and major == sorted(major) and major[-1] <= len(values), Broken)
        major = [row for row in range(n) for _ in range(major[row], major[row + 1])]
    else:
        need(len(major) == len(values), Broken)
    arcs = list(zip(major, minor, map(float, values), strict=False))
    need(all(math.isfinite(weight) for _, _, weight in arcs), Broken)
    return matrix(range(n), arcs)


def npz_by_scipy(data):
    """For the layouts of blocks and diagonals. SciPy does not check bounds unless it is asked to."""
    try:
        loaded = scipy.sparse.load_npz(io.BytesIO(data))
        need(loaded.format in ("bsr", "dia") and max(loaded.shape) < 100 and loaded.ndim == 2)
        if loaded.format == "bsr":
            need(np.all(np.diff(loaded.indptr) >= 0) and not np.any(np.remainder(loaded.shape, loaded.blocksize)))
            loaded.check_format()
        else:
            need(np.abs(loaded.offsets.astype(float)).max(initial=0) < 100)
        dense = loaded.toarray().astype(float)
    except Exception:
        raise Unclear from None
    need(np.isfinite(dense).all() and dense.shape[0] == dense.shape[1], Broken)
    return matrix(range(len(dense)), [(u, v, w) for (u, v), w in np.ndenumerate(dense)])


def row_of(word, ids):
    key = word if isinstance(ids[0], str) else plain_integer(word)
    need(key in ids, Broken)
    return ids.index(key)


def values(data, ids, header, delimiter):
    rows = table(data, header, 3, delimiter)
    found = {row_of(row[0], ids): [number(word) for word in row[1:]] for row in rows}
    need(len(found) == len(rows), Broken)
    return found


def pairs(data, ids, header, delimiter):
    return [[row_of(word, ids) for word in row] for row in table(data, header, 2, delimiter)]


def terminals(data, ids, header, delimiter):
    return [row_of(word, ids) for (word,) in table(data, header, 1, delimiter)]


def document(data):
    """PyYAML's own composer, with every scalar as text. It leaves merge keys alone."""
    text = "\n".join(line.rstrip() for line in lines_of(data))
    need("<<" not in text)
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.scanner.ScannerError:
        raise Broken from None
    except Exception:
        raise Unclear from None


def ascii_grid(data):
    lines = [line for line in counted_rows(data, []) if line]
    keys = ["ncols", "nrows", "xllcorner", "yllcorner", "cellsize", "nodata_value"]
    need([line[0].lower() for line in lines[:6]] == keys and all(len(line) == 2 for line in lines[:6]))
    words = [word for line in lines[6:] for word in line]
    need(not any(re.match(r"[-+]?(nan|inf)|[ncxy]", word, re.IGNORECASE) for word in [lines[5][1], *words]))
    (columns, rows), null = counts([lines[0][1], lines[1][1]]), number(lines[5][1])
    need(len(words) == rows * columns, Broken)
    g = {cell: value for cell, value in enumerate(map(number, words)) if value > 0 and value != null}
    lengths = {(u, v): math.dist(divmod(u, columns), divmod(v, columns)) for u in g for v in g if u < v}
    return graph_of(list(g), [(u, v, (g[u] / 2 + g[v] / 2) / far) for (u, v), far in lengths.items() if far < 1.5])
