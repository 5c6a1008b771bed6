"""What all kernels share: how they are compiled, their tuples of arrays, bits and sorting.

It imports nothing else of schurwalk.
"""
