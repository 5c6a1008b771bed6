"""The `schurwalk` command: its flags, its terminal, and the commands that are not workflows.

It may import every other layer, but only inside a command, so that --help is quick.
"""

from .commands import main

__all__ = ["main"]
