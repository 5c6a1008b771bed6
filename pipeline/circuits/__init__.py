"""A graph as a circuit: potentials from injected currents, and the resistances and currents that follow from them.

It may import `solver` and the layers below it.
"""
