"""The matrix and the factor as operators on blocks of vectors, a partition at a time, from memory or from disk.

It may import `model` and the layers below it.
"""
