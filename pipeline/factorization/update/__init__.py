"""A chain for a graph whose weights have changed, from as much of an earlier chain as is worth keeping.

It may import `factorization.builder` and the layers below it.
"""
