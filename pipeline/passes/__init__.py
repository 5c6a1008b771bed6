"""A graph and its factor as passes over blocks of vectors, a partition at a time, from memory or from disk.

It may import `model` and the layers below it.
"""
