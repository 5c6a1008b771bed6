"""The width of a block."""

import pytest

from schurwalk.operators.layout import Sizes, choose_layout
from schurwalk.operators.precision import INT16

ROOM = 280_000_000


def cube(side, chain_bytes_a_vertex):
    vertices = side**3
    return Sizes(
        vertices=vertices,
        reduced=vertices,
        coarse=vertices // 5,
        halos=vertices // 6,
        partition=100_000,
        partition_bytes=23_000_000,
        chain=220 * vertices,
        chain_traffic=chain_bytes_a_vertex * vertices,
        local=True,
    )


@pytest.mark.parametrize("side", [170, 180, 200])
def test_the_width_does_not_hang_on_what_a_plan_can_only_guess(side):
    assert {choose_layout(cube(side, guess), 16, 2, ROOM, INT16).width for guess in (75, 90, 105)} == {16}


def test_a_short_disk_narrows_the_block():
    layout = choose_layout(cube(180, 90), 16, 2, ROOM, INT16, short_disk=2e9)
    assert layout.width < 16 and 0 < layout.disk <= 2e9


def test_a_narrow_block_that_stays_in_memory_is_chosen_over_a_wide_one_on_disk():
    layout = choose_layout(cube(100, 90), 16, 2, 560_000_000, INT16)
    assert layout.width * layout.at_once < 16 and layout.traffic == 0


@pytest.mark.parametrize(("workers", "columns"), [(2, 3), (2, 4), (4, 8), (8, 16)])
def test_a_few_columns_in_ample_memory_share_their_passes(workers, columns):
    layout = choose_layout(cube(100, 90), columns, workers, 10**11, INT16)
    assert layout.width > 1 and layout.turns(columns) == 1
