"""What the stages pass on: the graph, its vertices' ids, a level, and the factor.

It may import `store` and the layers below it.
"""
