"""An image as a sample between two electrodes: its effective conductivity, and the flux through it.

It may import `session` and the layers below it.
"""
