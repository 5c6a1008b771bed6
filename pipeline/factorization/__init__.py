"""From a graph to its factor: splitting, 5-DD selection, terminal walks and assembly.

It may import `solver`, with which it estimates leverage scores, and the layers below it.
"""
