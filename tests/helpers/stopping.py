"""Interrupting a batch between two of its blocks, and counting the columns that are solved."""

import contextlib

from schurwalk.solver import batch


@contextlib.contextmanager
def stopped_after_blocks(monkeypatch, count):
    """As Ctrl-C would, on one thread. Yields the list of the columns that were solved."""
    solve_block = batch.solve_block
    blocks = []
    columns = []

    def solve_or_stop(operators, layout, goal, block, *rest):
        if len(blocks) == count:
            raise KeyboardInterrupt
        blocks.append(block)
        columns.extend(block)
        return solve_block(operators, layout, goal, block, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(batch, "solve_block", solve_or_stop)
        yield columns


def solved_columns(monkeypatch):
    return stopped_after_blocks(monkeypatch, None)
