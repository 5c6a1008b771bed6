"""The YAML job: reading it, checking it, predicting its cost and running it.

It may import `chain`, `tasks` and the layers below them.
"""
