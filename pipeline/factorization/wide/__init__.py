"""Wide rounds: one level on the whole graph, with walks that cross between partitions.

It may import the settings of `factorization`.
"""
