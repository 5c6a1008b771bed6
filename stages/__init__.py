"""The mathematics: serial numba kernels from arrays to arrays, with no files, Dask or Zarr.

The modules here are the paper's algorithms, and the folders support them. It imports nothing else of schurwalk.
"""
