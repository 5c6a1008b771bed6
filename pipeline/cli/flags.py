"""The flags that stand for a workflow's graph, chain and resource keys."""

# For each section of a workflow: the flags, with their placeholder and help. Values are checked by the schema.
FLAGS: dict[str, dict[str, tuple[str, str]]] = {
    "resources": {
        "memory": ("SIZE", "Memory budget, such as 1GB. [default: half of what is free]"),
        "workers": ("N", "Threads or processes. [default: all cores]"),
        "scheduler": ("threads|processes|ADDRESS", "Where tasks run. [default: threads]"),
        "scratch": ("DIR", "For what does not fit in memory. [default: the store, or the temporary folder]"),
        "partition_edges": ("N", "Edges in a partition. [default: by the budget]"),
    },
    "chain": {
        "preset": ("fast|strong|paper", "Sets the chain options below. [default: fast]"),
        "seed": ("N", "Fixes all random choices. [default: 0]"),
        "split": ("uniform|leverage", "How edges are split into copies."),
        "copies": ("N|paper", "1/alpha: the most copies of an edge."),
        "subsample": ("K", "Estimate leverage scores on one edge in K."),
        "select": ("greedy|random", "How each 5-DD set is chosen."),
        "walks": ("coupled|independent", "How terminal walks are sampled."),
        "keep_copies": ("N|split|all", "The most copies of a merged edge."),
        "jacobi_steps": ("N|paper", "An odd number of Jacobi steps."),
        "iteration": ("cg|richardson", "The outer iteration."),
        "last_level": ("N", "Vertices that are eliminated exactly."),
        "stop_early": ("true|false", "End the chain on a well-conditioned level."),
        "keep_levels": ("none|all", "Keep the graphs of finished levels in the store."),
    },
    "graph": {
        "format": ("NAME", "mtx, edges, csv, metis, dimacs, npz, parquet or zarr. [default: detected]"),
        "kind": ("adjacency|laplacian|sddm", "What a matrix is. [default: by its signs]"),
        "weights": ("conductance|resistance|none", "What the weights are. [default: conductance]"),
        "symmetrize": ("max|sum|mean", "How the two directions of a pair combine. [default: max]"),
        "source_column": ("NAME|N", "Column of one end, by name or counted from 1."),
        "target_column": ("NAME|N", "Column of the other end."),
        "weight_column": ("NAME|N", "Column of the weight."),
        "ids": ("names", "Read ids as names even if they are numbers."),
        "header": ("true|false", "Whether the graph file has a header. [default: detected]"),
        "delimiter": ("CHAR|tab|space", "Of the graph file. [default: detected]"),
        "decimal": (".|,", "The decimal mark of text files. [default: detected]"),
        "encoding": ("NAME", "Of text files, such as cp1251. [default: detected]"),
        "ground": ("FILE|NUMBER", "Conductance to ground: lines of vertex and value, or one for all."),
        "ground_weights": ("conductance|resistance", "What the values of --ground are."),
        "fixed": ("FILE", "Lines of a vertex and its given values, one for each right-hand side."),
    },
}
