"""Running tasks through Dask, within a memory budget, with progress.

It may import `options`, `errors` and `stages`.
"""
