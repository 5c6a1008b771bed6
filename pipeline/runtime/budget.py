"""How the memory budget is divided, and how large it lets a partition be."""

from dataclasses import dataclass

from ..errors import InputError
from ..options import Resources
from .limits import available_memory, cores

MB = 10**6
# Outside the arena: the interpreter, libraries and compiler, and each task's small temporaries.
PROCESS_BYTES = 300 * MB
TASK_BYTES = 30 * MB
_LEAST_ARENA = 30 * MB
# What sampling or merging needs at its peak, for each entry of a partition.
ENTRY_BYTES = 100
_FAST_PARTITION, _LARGEST_PARTITION = 1 << 19, 1 << 23
_MANY_PARTITIONS = 128
# A budget holds about so many of its largest partitions.
_PARTITIONS_AT_ONCE = 3
# The vectors of a smaller graph cost little on any disk.
_FEWEST_LARGE_VERTICES = 1 << 18
# What the textbook iteration needs for 16 columns: b, x, r and q in float64, and two vectors in float32.
_BLOCK_BYTES_A_VERTEX = 16 * (4 * 8 + 2 * 4)


def show_bytes(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size:.0f} B"


@dataclass(frozen=True)
class Budget:
    """`total` bytes for all local processes, of which each has an arena of `arena` bytes."""

    total: int
    arena: int
    workers: int
    processes: int
    partition_edges: int | None

    @classmethod
    def of(cls, resources: Resources) -> "Budget":
        wanted = resources.workers or cores()
        separate = resources.scheduler == "processes"

        def least(workers: int) -> int:
            processes = workers + 1 if separate else 1
            return processes * (PROCESS_BYTES + _LEAST_ARENA) + workers * TASK_BYTES

        total = resources.memory or max(available_memory() // 2, least(resources.workers or 1))
        workers = wanted
        while not resources.workers and workers > 1 and total < least(workers) + workers * 2 * TASK_BYTES:
            workers -= 1
        if total < least(workers):
            raise InputError(
                f"memory: {show_bytes(total)} cannot work; the least that would is "
                f"{least(workers) // MB}MB with workers: {workers}" + " and scheduler: processes" * separate
            )
        processes = workers + 1 if separate else 1
        # A sixteenth is left over, as partitions and so their temporaries grow with the budget.
        arena = _LEAST_ARENA + (total - least(workers)) * 15 // 16 // processes
        return cls(total, arena, workers, processes, resources.partition_edges)

    @property
    def nominal(self) -> int:
        """The bytes for arrays, roughly, for choices that have a say in the results.

        So it does not depend on the number of threads. It moves in steps of 2, so that a default budget, which varies
        from run to run, rarely changes it. If the size of partitions is given, it is the budget that suits that size.
        """
        if self.partition_edges:
            return budget_for_partitions(2 * self.partition_edges)
        entries = max(self.total - PROCESS_BYTES, _LEAST_ARENA) // budget_for_partitions(1)
        return budget_for_partitions(1 << (entries.bit_length() - 1))

    @property
    def largest_partition(self) -> int:
        """In entries, two an edge."""
        entries = self.nominal // budget_for_partitions(1)
        return entries if self.partition_edges else min(entries, _LARGEST_PARTITION)

    @property
    def for_tasks(self) -> int:
        """The part of the arena that is kept free for running tasks."""
        return max(self.arena // 2, min(self.arena * 3 // 4, self.workers * ENTRY_BYTES * self.largest_partition))

    def at_once(self, entries: int) -> int:
        """How many tasks on partitions of that size fit side by side."""
        return max(1, self.arena * 7 // 8 // (ENTRY_BYTES * max(entries, 1)))

    def partition_entries(self, entries: int) -> int:
        """Small enough for the processor's cache, unless that makes too many."""
        largest = self.largest_partition
        return largest if self.partition_edges else min(largest, max(_FAST_PARTITION, entries // _MANY_PARTITIONS))


def budget_for_partitions(entries: int) -> int:
    """The nominal budget whose largest partitions have so many entries."""
    return _PARTITIONS_AT_ONCE * ENTRY_BYTES * entries


def is_large(vertices: int, nominal_budget: int) -> bool:
    """Whether a wide block of right-hand sides outgrows the budget, so that a solve's traffic is what counts."""
    return vertices >= _FEWEST_LARGE_VERTICES and _BLOCK_BYTES_A_VERTEX * vertices > nominal_budget


def partition_count(entries: float, size: int) -> int:
    """An even number, unless one will do, so that two workers finish together."""
    return 1 if entries <= size / 4 else 2 * int(-(-entries // (2 * size)))
