"""Records on their way from the tasks of one pass to the partitions of the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.graphs.shuffle import route
from ..stages.support.arrays import Array
from .arrays import ArraySet
from .store import Store


@dataclass(frozen=True)
class Buckets:
    """Records grouped by destination: partition p receives those from `offset[p]` to `offset[p + 1]`."""

    # None if there are no records.
    arrays: ArraySet | None
    offset: list[int]


class Bucket(NamedTuple):
    """The records of one task for one partition."""

    arrays: ArraySet
    begin: int
    end: int


def into_buckets(store: Store, records: Array, bounds: list[int], both_ends: bool) -> Buckets:
    """Group records by the partition of their first vertex, and save them as a temporary.

    With `both_ends`, each record also goes to the partition of its second vertex, if that is another one.
    """
    if not len(records):
        return Buckets(None, [0] * len(bounds))
    grouped, offset = route(records, np.array(bounds), both_ends, store.arena.allocate)
    return Buckets(store.save_temporary({"records": grouped}), offset.tolist())


def buckets_for(sent: list[Buckets], part: int) -> list[Bucket]:
    """What the tasks of a pass have `sent` to the partition `part`. Empty buckets are left out."""
    received = []
    for buckets in sent:
        if buckets.arrays:
            begin, end = buckets.offset[part : part + 2]
            if begin < end:
                received.append(Bucket(buckets.arrays, begin, end))
    return received


def load_buckets(received: list[Bucket]) -> list[Array]:
    """Read the records of each bucket."""
    # All reads are started first, as a disk answers many small ones at once nearly as fast as one.
    for bucket in received:
        bucket.arrays.prefetch_rows("records", bucket.begin, bucket.end)
    return [bucket.arrays.read("records", bucket.begin, bucket.end) for bucket in received]
