"""Where arrays live between tasks and between runs: in memory, or as Zarr in a folder or bucket.

It may import `runtime` and the layers below it.
"""
