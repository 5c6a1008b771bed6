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
# In entries: a partition that suits the processor's cache, and the largest that any budget leads to.
_FAST_PARTITION = 1 << 19
_LARGEST_PARTITION = 1 << 23
# Partitions grow beyond the fast size if there would otherwise be more than this many.
_MANY_PARTITIONS = 128
# A budget holds about so many of its largest partitions.
_PARTITIONS_AT_ONCE = 3
# A graph with fewer vertices never counts as large, because its vectors cost little on any disk.
_FEWEST_LARGE_VERTICES = 1 << 18
# What the textbook iteration needs for 16 columns: b, x, r and q in float64, and two vectors in float32.
_BLOCK_BYTES_A_VERTEX = 16 * (4 * 8 + 2 * 4)


def show_bytes(size: float) -> str:
    """A size for a message, to three digits, such as "1.25 GB"."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size:.0f} B"


@dataclass(frozen=True)
class Budget:
    """A run's memory, and the workers that share it."""

    # The bytes for all local processes together.
    total: int
    # The bytes of each process's arena.
    arena: int
    # How many tasks run at once, and the number of local processes, including this one.
    workers: int
    processes: int
    # The size of a partition, if the user has chosen it.
    partition_edges: int | None

    @classmethod
    def of(cls, resources: Resources) -> "Budget":
        """Divide the user's `resources`, or raise an error if the memory is too little.

        By default, a run takes half of the available memory, and a worker for each core as far as that memory goes.
        """
        workers = resources.workers or cores()
        separate = resources.scheduler == "processes"
        total = resources.memory or max(available_memory() // 2, _least_bytes(resources.workers or 1, separate))
        if not resources.workers:
            while workers > 1 and total < _least_bytes(workers, separate) + workers * 2 * TASK_BYTES:
                workers -= 1
        least = _least_bytes(workers, separate)
        if total < least:
            setting = f"workers: {workers}"
            if separate:
                setting += " and scheduler: processes"
            raise InputError(
                f"memory: {show_bytes(total)} cannot work; the least that would is {least // MB}MB with {setting}"
            )
        processes = _process_count(workers, separate)
        # A sixteenth stays outside the arenas, because a larger budget means larger partitions and temporaries.
        arena = _LEAST_ARENA + (total - least) * 15 // 16 // processes
        return cls(total, arena, workers, processes, resources.partition_edges)

    @property
    def nominal(self) -> int:
        """A rounded count of the bytes for arrays, which is used for every choice that affects the results.

        It does not depend on the number of workers. It changes only by factors of 2, so that the default budget, which
        varies from run to run, rarely changes it. If `partition_edges` is given, it is the budget that suits partitions
        of that size.
        """
        if self.partition_edges:
            return budget_for_partitions(2 * self.partition_edges)
        entries = max(self.total - PROCESS_BYTES, _LEAST_ARENA) // budget_for_partitions(1)
        power_of_two = 1 << (entries.bit_length() - 1)
        return budget_for_partitions(power_of_two)

    @property
    def largest_partition(self) -> int:
        """The most entries that a partition may have. An edge has two."""
        entries = self.nominal // budget_for_partitions(1)
        return entries if self.partition_edges else min(entries, _LARGEST_PARTITION)

    @property
    def for_tasks(self) -> int:
        """The bytes of the arena that are kept free for running tasks: from a half to three quarters of it."""
        needed = self.workers * ENTRY_BYTES * self.largest_partition
        return max(self.arena // 2, min(self.arena * 3 // 4, needed))

    def at_once(self, entries: int) -> int:
        """How many tasks fit in the arena side by side, if each works on a partition with this many `entries`."""
        return max(1, self.arena * 7 // 8 // (ENTRY_BYTES * max(entries, 1)))

    def partition_entries(self, entries: int) -> int:
        """The size of partitions for a graph of so many `entries`.

        They are small enough for the processor's cache, unless that makes too many.
        """
        if self.partition_edges:
            return self.largest_partition
        return min(self.largest_partition, max(_FAST_PARTITION, entries // _MANY_PARTITIONS))


def _process_count(workers: int, separate: bool) -> int:
    """The local processes of a run, whose workers are either `separate` processes or threads of this one."""
    return workers + 1 if separate else 1


def _least_bytes(workers: int, separate: bool) -> int:
    """The least budget with which so many workers can run."""
    return _process_count(workers, separate) * (PROCESS_BYTES + _LEAST_ARENA) + workers * TASK_BYTES


def budget_for_partitions(entries: int) -> int:
    """The nominal budget whose largest partitions have so many entries."""
    return _PARTITIONS_AT_ONCE * ENTRY_BYTES * entries


def is_large(vertices: int, nominal_budget: int) -> bool:
    """Whether the vectors of a wide block of right-hand sides outgrow the budget, so that disk traffic dominates."""
    return vertices >= _FEWEST_LARGE_VERTICES and _BLOCK_BYTES_A_VERTEX * vertices > nominal_budget


def partition_count(entries: float, size: int) -> int:
    """The number of partitions, each of at most `size` entries, for a graph with this many `entries`.

    It is 1 for a graph of up to a quarter of `size`. Otherwise it is even, so that two workers finish together.
    """
    if entries <= size / 4:
        return 1
    pairs = int(-(-entries // (2 * size)))
    return 2 * pairs
