"""Kernels that build and search graphs: sorting edges into rows, symmetrizing, and components.

It may import `support`.
"""
