"""A cache of compiled kernels that any number of processes can fill at once.

numba's own cache numbers a function's versions in an index file, without a lock. Two processes can then give one
number to different versions, and every later run loads the wrong one. Here a version's file is named after what it
holds, so there is no index.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """numba's cache of one function, in the usual folder, with our files in the place of its index."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename).read_bytes()
        self._cache_file = _Versions(Path(self.cache_path), self._impl.filename_base, hashlib.sha256(source).digest())


class _Versions:
    """One file for each version of a function. A file that is missing or damaged only costs a compilation."""

    def __init__(self, folder: Path, function_name: str, source_hash: bytes) -> None:
        self._folder = folder
        self._function_name = function_name
        self._source_hash = source_hash

    def load(self, key: Any) -> Any:
        """The compiled code for a key, which holds the types of the arguments and the processor; or None."""
        try:
            contents = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, pickled = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(pickled).digest():
            return None
        source_hash, version = pickle.loads(pickled)
        # Code that was compiled from another source may refer to classes that are gone, so it is not unpickled.
        if source_hash != self._source_hash:
            return None
        saved_key, code = pickle.loads(version)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Write the compiled code for a key atomically. A full or read-only disk is no error, and saves nothing."""
        pickled = pickle.dumps((self._source_hash, dumps((key, code))))
        unfinished = self._folder / f"{uuid.uuid4().hex[:16]}.tmp"
        with contextlib.suppress(OSError):
            try:
                unfinished.write_bytes(hashlib.sha256(pickled).digest() + pickled)
                os.replace(unfinished, self._path(key))
            finally:
                unfinished.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._folder / f"{self._function_name}.{name}.nbc"
