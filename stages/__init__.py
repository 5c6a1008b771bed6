"""The mathematics: serial numba kernels from arrays to arrays. Not public API."""
