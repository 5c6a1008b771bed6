"""The solve's kernels on blocks of vectors, and the SIMD that they are written in.

It may import `support`.
"""
