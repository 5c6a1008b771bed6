"""The flags that stand for a workflow's graph, chain and resource keys."""

from typing import NamedTuple


class Flag(NamedTuple):
    """What --help shows of a flag. Its value is checked by the workflow's schema."""

    placeholder: str
    help: str


# For each section of a workflow, the flags by their keys.
FLAGS: dict[str, dict[str, Flag]] = {
    "resources": {
        "memory": Flag("SIZE", "Memory budget, such as 1GB. [default: half of what is free]"),
        "workers": Flag("N", "Threads or processes. [default: all cores]"),
        "scheduler": Flag("threads|processes|ADDRESS", "Where tasks run. [default: threads]"),
        "scratch": Flag("DIR", "For what does not fit in memory. [default: the store, or the temporary folder]"),
        "partition_edges": Flag("N", "Edges in a partition. [default: by the budget]"),
    },
    "chain": {
        "preset": Flag("fast|strong|paper", "Sets the chain options below. [default: fast]"),
        "seed": Flag("N", "Fixes all random choices. [default: 0]"),
        "split": Flag("uniform|leverage", "How edges are split into copies."),
        "copies": Flag("N|auto|paper", "1/alpha: the most copies of an edge."),
        "subsample": Flag("K", "Estimate leverage scores on one edge in K."),
        "select": Flag("greedy|random", "How each 5-DD set is chosen."),
        "walks": Flag("coupled|independent", "How terminal walks are sampled."),
        "keep_copies": Flag("N|split|all", "The most copies of a merged edge."),
        "jacobi_steps": Flag("N|paper", "An odd number of Jacobi steps."),
        "iteration": Flag("cg|richardson", "The outer iteration."),
        "last_level": Flag("N", "Vertices that are eliminated exactly."),
        "stop_early": Flag("true|false", "Let the diagonal be the whole chain of a well-conditioned graph."),
        "keep_levels": Flag("none|all", "Keep the graphs of finished levels in the store."),
    },
    "graph": {
        "format": Flag("NAME", "mtx, edges, csv, metis, dimacs, npz, parquet, zarr or raster. [default: detected]"),
        "kind": Flag("adjacency|laplacian|sddm", "What a matrix is. [default: by its signs]"),
        "weights": Flag("conductance|resistance|none", "What the weights are. [default: conductance]"),
        "symmetrize": Flag("max|sum|mean", "How the two directions of a pair combine. [default: max]"),
        "source_column": Flag("NAME|N", "Column of one end, by name or counted from 1."),
        "target_column": Flag("NAME|N", "Column of the other end."),
        "weight_column": Flag("NAME|N", "Column of the weight."),
        "ids": Flag("names", "Read ids as names even if they are numbers."),
        "header": Flag("true|false", "Whether the graph file has a header. [default: detected]"),
        "delimiter": Flag("CHAR|tab|space", "Of the graph file. [default: detected]"),
        "decimal": Flag(".|,", "The decimal mark of text files. [default: detected]"),
        "encoding": Flag("NAME", "Of text files, such as cp1251. [default: detected]"),
        "ground": Flag("FILE|NUMBER", "Conductance to ground: lines of vertex and value, or one for all."),
        "ground_weights": Flag("conductance|resistance", "What the values of --ground are."),
        "fixed": Flag("FILE", "Lines of a vertex and its given values, one for each right-hand side."),
        "neighbours": Flag("4|8|6", "Of a raster's cell. [default: 8, and 6 in 3D]"),
        "average": Flag(
            "conductance|resistance", "What is averaged along a link between cells. [default: conductance]"
        ),
        "spacing": Flag("A,B[,C]", "The sides of a raster's cell, along each axis. [default: 1]"),
        "nodata": Flag("NUMBER", "One more value that marks a barrier."),
        "mask": Flag("FILE", "A raster; cells are barriers unless it is above 0."),
        "polygons": Flag("FILE", "A raster; cells with the same value above 0 are one vertex."),
        "reclass": Flag("FILE", "Lines of a raster's old value and its new one."),
        "accept": Flag("CODE,...", "Warnings not to show, by the code in brackets at their end."),
    },
}
