"""The partitions of the first round, and the order of the vertices that makes them compact.

It may import the settings of `factorization`.
"""
