"""Checksums for bytes that wait on a disk during a run, so that no damage to them can reach a result unseen."""

import numpy as np
import xxhash

# Each block has a checksum of its own, so a read takes at most two partial blocks more than it wants. The checksums
# of 100 GB take 25 MB.
BLOCK = 1 << 15
CHECKSUM_TYPE = np.dtype("<u8")


def block_count(size: int) -> int:
    return -(-size // BLOCK)


def block_checksums(data: memoryview, first_block: int) -> list[int]:
    """The checksum of each block of `data`, which is never 0. The last block may be short.

    A checksum depends on the block's number too, so a block that lands in the wrong place does not pass.
    """
    starts = enumerate(range(0, len(data), BLOCK), first_block)
    return [xxhash.xxh3_64_intdigest(data[start : start + BLOCK], number) | 1 for number, start in starts]
