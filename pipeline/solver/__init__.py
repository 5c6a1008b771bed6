"""The iteration: from a factor and right-hand sides to solutions, a block of columns at a time.

It may import `columns` and the layers below it.
"""
