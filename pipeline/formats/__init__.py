"""The files and Python objects that users have: reading them as streams, and writing results.

It may import `model` and the layers below it.
"""
