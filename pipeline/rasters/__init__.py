"""Rasters: reading them a strip at a time, as graphs and as values, and writing results on their cells.

It may import `formats` and the layers below it.
"""
