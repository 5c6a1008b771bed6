"""The cache of compiled kernels, among processes that compile at once."""

import importlib.util
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

from schurwalk.stages.support import cache

KERNEL = """
from schurwalk.stages.support.jit import kernel

@kernel
def width(lanes):
    return {factor} * len(lanes)
"""


@pytest.fixture
def process(tmp_path, monkeypatch):
    """Imports the kernel anew, as another process would."""

    def load(factor=1):
        (tmp_path / "kernels.py").write_text(KERNEL.format(factor=factor))
        specification = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "kernels", module)
        specification.loader.exec_module(module)
        return module.width

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # A cache folder of the user's could hold these kernels from an earlier run.
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return load


def test_two_versions_that_are_saved_at_the_same_moment(process, monkeypatch):
    """Both have chosen their files before either is in place."""

    def together(source, destination):
        both.wait(20)
        replace(source, destination)

    saves, both, replace = [], threading.Barrier(2), cache.os.replace
    with monkeypatch.context() as patch:
        patch.setattr(cache._Versions, "save", lambda *arguments: saves.append(arguments))
        for count in (2, 3):
            process()((0,) * count)
    with monkeypatch.context() as patch:
        patch.setattr(cache.os, "replace", together)
        threads = [threading.Thread(target=cache._Versions.save, args=arguments) for arguments in saves]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    later = process()
    assert [later((0, 0)), later((0, 0, 0))] == [2, 3] and sum(later.stats.cache_hits.values()) == 2


def test_a_damaged_swapped_or_outdated_file_is_compiled_again(process):
    first = process()
    assert [first((0, 0)), first(np.zeros(3))] == [2, 3]
    one, other = Path(first.stats.cache_path).glob("kernels.width*.nbc")
    other.write_bytes(one.read_bytes())
    one.write_bytes(one.read_bytes()[:-9])
    again = process()
    assert [again((0, 0)), again(np.zeros(3))] == [2, 3] and not again.stats.cache_hits
    assert process(factor=5)((0, 0)) == 10
