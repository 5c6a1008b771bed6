import platform
import subprocess
import sys

import pytest

# In a process of its own, as other tests leave free memory in the heap. It prints the most that the process grew.
DECODING = """
import threading
import numpy as np, psutil
from schurwalk.store import chunks

values = np.arange(1 << 20, dtype=np.uint32) + np.random.default_rng(0).integers(0, 50, 1 << 20, np.uint32)
data = np.frombuffer(b"".join(chunks.encode_chunk(values, len(values))[0]), np.uint8)
outs, process, sizes = np.ones((8, len(values)), np.uint32), psutil.Process(), []
np.ones(2_000_000)  # Once a block this large is freed, smaller ones come from the heap.

def decode(out):
    random, kept = np.random.default_rng(0), []
    for step in range(500):
        chunks.decode_chunk(data, out)
        kept.append(np.empty(random.integers(1, 12)))
        if step % 25 == 0:
            sizes.append(process.memory_info().rss)

before, threads = process.memory_info().rss, [threading.Thread(target=decode, args=[out]) for out in outs]
[thread.start() for thread in threads]
[thread.join() for thread in threads]
assert (outs == values).all()
print(max(sizes) - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are not trimmed")
def test_decoding_on_many_threads_does_not_pile_up_freed_memory():
    grown = subprocess.run([sys.executable, "-c", DECODING], check=True, capture_output=True, text=True).stdout
    assert int(grown) < 90e6
