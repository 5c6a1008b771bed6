"""Kernels that build and search graphs: sorting edges into rows, rows that grow, components, cells and rims.

It may import `support`.
"""
