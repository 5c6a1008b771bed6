"""Random Circuitscape jobs, and their files by the rules alone: a graph for each trial, and a dense solve."""

import gzip
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from scipy.sparse.csgraph import connected_components

WEST, SOUTH, CELL = 500.0, -40.0, 30.0
MODES = "pairwise", "one-to-all", "all-to-one", "advanced"
SWITCHES = {
    "habitat_map_is_resistances": 0.5,
    "ground_file_is_resistances": 0.5,
    "connect_four_neighbors_only": 0.5,
    "connect_using_avg_resistances": 0.5,
    "use_polygons": 0.4,
    "use_mask": 0.3,
    "use_included_pairs": 0.4,
    "use_variable_source_strengths": 0.4,
    "use_reclass_table": 0.2,
    "use_unit_currents": 0.3,
    "use_direct_grounds": 0.3,
    "write_cur_maps": 0.8,
    "write_volt_maps": 0.6,
    "write_cum_cur_map_only": 0.25,
    "write_max_cur_maps": 0.6,
    "log_transform_maps": 0.2,
    "set_null_currents_to_nodata": 0.3,
    "set_null_voltages_to_nodata": 0.3,
    "set_focal_node_currents_to_zero": 0.3,
    "compress_grids": 0.2,
    "write_as_tif": 0.2,
}


def write_grid(path, values, kind="asc"):
    """NaN is no data."""
    (rows, columns), values = values.shape, np.nan_to_num(values, nan=-9999)
    if kind == "tif":
        transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, SOUTH + CELL * rows)
        with rasterio.open(path, "w", "GTiff", columns, rows, 1, "EPSG:32618", transform, "float64", -9999) as file:
            file.write(values, 1)
        return
    text = f"ncols {columns}\nnrows {rows}\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize {CELL}\nNODATA_value -9999\n"
    text += "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist())
    Path(path).write_bytes(gzip.compress(text.encode()) if kind == "gz" else text.encode())


def read_numbers(path):
    path = Path(path)
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            return file.read(1)
    text = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode()
    lines = [line.split() for line in text.splitlines() if line.strip()]
    return np.array(lines[6:] if ".asc" in path.name else lines, float)


def write_job(name="job.ini", **keys):
    keys = {"output_file": "out/r.out"} | keys
    Path(name).write_text("[Options]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items()))
    return name


class Circuit(NamedTuple):
    """Each cell's `node`, or −1, and the nodes' conductances and components."""

    node: np.ndarray
    links: np.ndarray
    component: np.ndarray

    def solve(self, amperes, grounds):
        """Voltages and currents. An infinite ground fixes its node."""
        volts = np.zeros(len(amperes))
        matrix = np.diag(self.links.sum(axis=1) + np.where(np.isinf(grounds), 0, grounds)) - self.links
        free = np.isin(self.component, self.component[grounds > 0]) & np.isfinite(grounds)
        volts[free] = np.linalg.solve(matrix[np.ix_(free, free)], amperes[free])
        flow = np.column_stack([self.links * (volts[:, None] - volts), np.where(free, grounds, 0) * volts])
        return volts, np.maximum(flow.clip(0).sum(axis=1), (-flow).clip(0).sum(axis=1))

    def on_cells(self, values):
        return np.append(values, 0)[self.node]


class RandomJob:
    """It writes its inputs into the working folder. `expected` has the outputs by name, without a map's suffix.

    `stranded` says whether a focal id, a source or a ground lies on barriers only.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.mode, self.shape = MODES[seed % 4], tuple(random.integers(4, 19 if seed % 5 == 0 else 9, 2))
        self.on = {key: bool(random.random() < share) for key, share in SWITCHES.items()}
        self.keys = {"scenario": self.mode, **self.on}
        self.expected, self.sums = {}, []
        self._habitat()
        self.polygons = self._scattered(random.integers(1, 4, 8)) if self.on["use_polygons"] else np.zeros(self.shape)
        self._save("polygon_file", self.polygons)
        if self.mode == "advanced":
            self._advanced()
        else:
            self._focal()
            self._pairwise() if self.mode == "pairwise" else self._one_and_all()
        if self.mode != "advanced" and (self.on["write_cur_maps"] or self.on["write_cum_cur_map_only"]):
            maps = [np.zeros(self.shape), *self.sums]
            self._map("cum_curmap", np.sum(maps, axis=0))
            if self.on["write_max_cur_maps"]:
                self._map("max_curmap", np.max(maps, axis=0))
        write_job(**self.keys)

    def _scattered(self, values):
        grid = np.full(self.shape, np.nan)
        grid.flat[self.random.permutation(grid.size)[: len(values)]] = values
        return grid

    def _save(self, key, grid, listed=False):
        kind, self.keys[key] = self.random.choice(["asc", "gz", "tif", *["list"] * 2 * listed]), key
        if kind != "list":
            return write_grid(key, grid, kind)
        rows, columns = np.nonzero(~np.isnan(grid))
        x, y = np.array([columns, len(grid) - 1 - rows]) + self.random.uniform(0.1, 0.9, (2, len(rows)))
        np.savetxt(key, np.column_stack([grid[rows, columns], WEST + CELL * x, SOUTH + CELL * y]))

    def _habitat(self):
        random, on = self.random, self.on
        values = np.round(10 ** random.uniform(0, 2.5, self.shape))
        values[random.random(self.shape) < random.choice([0, 0.15, 0.4])] = np.nan
        values[random.random(self.shape) < 0.04] = -3 if on["habitat_map_is_resistances"] else 0
        mask = random.choice([1, 2, 0, np.nan], self.shape, p=[0.45, 0.45, 0.05, 0.05])
        values[0, 0] = mask[0, 0] = 1
        self._save("habitat_file", values)
        self._save("mask_file", mask)
        if on["use_reclass_table"]:
            self.keys["reclass_file"] = "reclass"
            Path("reclass").write_text("1 2\n2 77.5\n3 -9999\n")
            values = np.select([values == 1, values == 2, values == 3], [2, 77.5, np.nan], values)
        g = 1 / values if on["habitat_map_is_resistances"] else values
        self.g = np.where((g > 0) & ((mask > 0) | (not on["use_mask"])), g, 0)

    def circuit(self, regions=()):
        group = np.arange(self.g.size).reshape(self.shape)
        for cells in [self.polygons == value for value in (1, 2, 3)] + list(regions):
            if cells.any():
                group[np.isin(group, group[cells])] = group[cells].min()
        names = np.unique(group[self.g > 0])
        node, links = np.where(np.isin(group, names), np.searchsorted(names, group), -1), np.zeros((len(names),) * 2)
        steps = [(0, 1), (1, 0), (1, 1), (1, -1)][: 2 if self.on["connect_four_neighbors_only"] else 4]
        for here, step in itertools.product(np.ndindex(self.shape), steps):
            there = here[0] + step[0], here[1] + step[1]
            if there[0] < self.shape[0] and 0 <= there[1] < self.shape[1]:
                u, v, g, h = node[here], node[there], self.g[here], self.g[there]
                if u != v and min(u, v) >= 0 and g + h:
                    mean = 2 * g * h / (g + h) if self.on["connect_using_avg_resistances"] else (g + h) / 2
                    links[u, v] = links[v, u] = links[u, v] + mean / math.hypot(*step)
        return Circuit(node, links, connected_components(links > 0)[1])

    def _map(self, name, values):
        currents = "curmap" in name
        if currents and self.on["log_transform_maps"]:
            values = np.where(values > 1e-11, np.log10(values.clip(1e-300)), -9999)
        if self.on["set_null_currents_to_nodata" if currents else "set_null_voltages_to_nodata"]:
            values = np.where(self.g > 0, values, -9999)
        self.expected[name] = values

    def _trial(self, tag, circuit, volts, currents):
        each, only = self.on["write_cur_maps"], self.on["write_cum_cur_map_only"]
        self.sums.append(circuit.on_cells(currents))
        if self.on["write_volt_maps"]:
            self._map(f"voltmap{tag}", circuit.on_cells(volts))
        if (each or only) if self.mode == "advanced" else (each and not only):
            self._map(f"curmap{tag}", self.sums[-1])

    def _focal(self):
        random = self.random
        self.ids = ids = np.sort(random.permutation(12)[: random.integers(2, 6)] + 1).tolist()
        self.focal = self._scattered(np.append(ids, random.choice(ids, random.choice([0, 0, 2, 5]))))
        self._save("point_file", self.focal, listed=True)
        self.wanted = set(itertools.permutations(ids, 2))
        if self.on["use_included_pairs"]:
            self._pairs(random.choice(["include", "exclude", "matrix"]))
        self.stranded = any(self._node(self.circuit(), focal_id) < 0 for focal_id in self.ids)
        self.strength = dict.fromkeys(ids, 1.0)
        if self.on["use_variable_source_strengths"]:
            self.keys["variable_source_file"] = "strengths"
            listed = {i: float(random.uniform(0.5, 5)) for i in [*ids[:0:-1], 99]}
            Path("strengths").write_text("".join(f"{i} {amperes}\n" for i, amperes in listed.items()))
            self.strength |= listed

    def _pairs(self, form):
        self.keys["included_pairs_file"], ids = "pairs", self.ids
        listed = [pair for pair in sorted(self.wanted) if self.random.random() < 0.25 or list(pair) == ids[1::-1]]
        both = {*listed, *(pair[::-1] for pair in listed)}
        text = f"mode {form}\n" + "".join(f"{a} {b}\n" for a, b in listed)
        if form == "matrix":
            self.ids = ids = ids[: max(2, len(ids) - int(self.random.integers(2)))]
            rows = [[0, *ids], *([a, *(2 if (a, b) in listed else 7 for b in ids)] for a in ids)]
            text = "min 1\nmax 2\n" + "".join("\t".join(map(str, row)) + "\n" for row in rows)
        elif form == "include":
            self.ids = sorted({a for a, _ in both})
        self.wanted = self.wanted - both if form == "exclude" else both
        Path("pairs").write_text(text)

    def _node(self, circuit, focal_id):
        return next((node for node in circuit.node[self.focal == focal_id] if node >= 0), -1)

    def _pairwise(self):
        table = -1.0 + np.eye(len(self.ids))
        for (i, a), (j, b) in itertools.combinations(enumerate(self.ids), 2):
            circuit = self.circuit([self.focal == a, self.focal == b])
            ends = [self._node(circuit, a), self._node(circuit, b)]
            if (a, b) not in self.wanted or min(ends) < 0 or len(set(circuit.component[ends])) > 1:
                continue
            amperes, grounds = np.zeros((2, len(circuit.links)))
            amperes[ends[1]], grounds[ends[0]] = 1, np.inf
            volts, currents = circuit.solve(amperes, grounds)
            table[i, j] = table[j, i] = volts[ends[1]]
            currents[ends] *= not self.on["set_focal_node_currents_to_zero"]
            if ends[0] != ends[1]:
                self._trial(f"_{a}_{b}", circuit, volts, currents)
        ids, (i, j) = np.array(self.ids), np.triu_indices(len(table), 1)
        self.expected["resistances.out"] = np.block([[0, ids], [ids[:, None], table]])
        self.expected["resistances_3columns.out"] = np.column_stack([ids[i], ids[j], table[i, j]])

    def _one_and_all(self):
        results, quirk = dict.fromkeys(self.ids, -1.0), self.on["use_included_pairs"]
        quirk &= self.on["use_variable_source_strengths"]
        for a in self.ids:
            if not (partners := [b for b in self.ids if (a, b) in self.wanted]):
                continue
            circuit = self.circuit([self.focal == b for b in [a, *partners]])
            own, (amperes, grounds) = self._node(circuit, a), np.zeros((2, len(circuit.links)))
            for b in self.ids if own >= 0 else ():
                if (node := self._node(circuit, b)) in (-1, own):
                    continue
                if self.mode == "one-to-all" and b in partners:
                    amperes[own], grounds[node] = self.strength[a], np.inf
                elif self.mode == "all-to-one":
                    amperes[node] += self.strength[b] if b in partners else quirk
                    grounds[own] = np.inf
            volts, currents = circuit.solve(amperes, grounds)
            if currents.any():
                results[a] = volts[own] / self.strength[a]
            self._trial(f"_{a}", circuit, volts, currents)
        self.expected["resistances.out"] = np.array(list(results.items()))

    def _advanced(self):
        random, on, circuit = self.random, self.on, self.circuit()
        sources = self._scattered(random.choice([1, 2.5, -1.25, 0], random.integers(1, 12)))
        earth = self._scattered(random.choice([0, 0.5, 40], random.integers(1, 8)))
        self._save("source_file", sources, listed=True)
        self._save("ground_file", earth, listed=True)
        earthed = ~np.isnan(earth) if on["ground_file_is_resistances"] else earth > 0
        self.stranded = (circuit.node[earthed | (np.nan_to_num(sources) != 0)] < 0).any()
        amperes, grounds = np.zeros((2, len(circuit.links) + 1))
        for cell in np.ndindex(self.shape):
            if np.nan_to_num(sources[cell]):
                amperes[circuit.node[cell]] += 1 if on["use_unit_currents"] else sources[cell]
            if not np.isnan(value := earth[cell]):
                g = (1 / value if value else np.inf) if on["ground_file_is_resistances"] else value
                grounds[circuit.node[cell]] += np.inf if g and on["use_direct_grounds"] else g
        rule = self.keys["remove_src_or_gnd"] = random.choice(["keepall", "rmvsrc", "rmvgnd", "rmvall"])
        meet = (amperes != 0) & (grounds > 0)
        amperes[meet & (rule in ("rmvsrc", "rmvall"))] = 0
        grounds[meet & ((rule in ("rmvgnd", "rmvall")) | (np.isinf(grounds) & (rule == "keepall")))] = 0
        self._trial("", circuit, *circuit.solve(amperes[:-1], grounds[:-1]))
