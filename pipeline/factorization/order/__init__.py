"""The partitions of the first round, and the order of the vertices that makes them compact.

A local round cannot eliminate a partition's rim, so rims should be short. `partitions.py` first tries the input's own
partitions, and groups of them. If their rims are too long, the graph gets a new order in three steps.

1. Grow small cells around random seeds (`cells.py`).
2. Bisect the graph of the cells into compact patches (`patches.py`).
3. Move each row to the partition of its patch (`renumbering.py`).

This package may import the settings of `factorization`.
"""
