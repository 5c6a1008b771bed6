"""The readers of graphs: one module for each kind of file or Python object. Each gives an `EdgeStream`."""
