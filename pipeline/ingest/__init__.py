"""From a stream of edges to a `Graph`: numbered, symmetric, in partitions, with its boundary conditions.

Start at `partitions.py`, which walks through the steps. The package may import `formats` and the layers below it.
"""
