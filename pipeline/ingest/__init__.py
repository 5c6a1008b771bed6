"""From a stream of edges to a `Graph`: numbered, symmetric, in partitions, with its boundary conditions.

It may import `formats` and the layers below it.
"""
