"""Kernels that parse text and number names.

It may import `support`.
"""
