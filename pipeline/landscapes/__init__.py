"""Circuitscape's jobs, translated into circuits. It has no solver of its own.

It may import `session`, `circuits` and the layers below them.
"""
