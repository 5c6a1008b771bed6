"""Reading the files and Python objects that users have.

`recognition` says what a path holds, and `files` opens it with the reader for that. The readers are in layers: `text`
cuts lines into fields, `tables` makes rows and columns of those or of binary files, `graphs` makes edges, and `values`
reads the tables that go with a graph.
"""
