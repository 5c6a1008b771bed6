"""Zarr's metadata and codecs, used directly, because Zarr's event loop would cost a millisecond for each array."""

import functools
import json
import math
from collections.abc import Sequence
from typing import Any, Final

import google_crc32c
import numpy as np

from ..runtime.heap import trim_heap
from ..stages.support.arrays import Array

METADATA = "zarr.json"
# The items in a chunk: enough for efficient reads, and few enough that a part of a long array is cheap to decode.
_CHUNK_ITEMS = 1 << 20
# LZ4 with byte shuffle decodes at 3 GB/s a core. Zstandard saves a tenth more, at a third of that speed.
_COMPRESSOR: Final = "lz4"
_LEVEL = 5
# Each chunk ends with a CRC32C.
_CHECKSUM_BYTES = 4


@functools.cache
def _template(dtype: str, dimensions: int, compressed: bool) -> str:
    """The metadata that Zarr itself writes for an array of one item, as JSON."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    codecs: Any = None
    if compressed:
        codecs = [BloscCodec(cname=_COMPRESSOR, clevel=_LEVEL, shuffle="shuffle"), Crc32cCodec()]
    store: Any = {}
    keys: Any = {"name": "default", "separator": "."}
    zarr.create_array(store, shape=(1,) * dimensions, dtype=dtype, compressors=codecs, chunk_key_encoding=keys)
    return store[METADATA].to_bytes().decode()


def array_metadata(
    shape: list[int], chunks: list[int], dtype: str, compressed: bool = True, dimensions: list[str] | None = None
) -> bytes:
    """The metadata file of an array whose chunks have the shape `chunks`, and whose axes are named `dimensions`."""
    metadata = json.loads(_template(dtype, len(shape), compressed))
    metadata["shape"] = shape
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = chunks
    if dimensions:
        metadata["dimension_names"] = dimensions
    return json.dumps(metadata).encode()


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def chunk_rows(shape: Sequence[int]) -> int:
    """The number of rows in each chunk of an array.

    Arrays are cut along their first axis, into equal chunks, so that the last needs little padding.
    """
    count = max(1, -(-math.prod(shape) // _CHUNK_ITEMS))
    return max(1, -(-shape[0] // count))


def chunk_key(index: int, dimensions: int) -> str:
    """The file name of a chunk, such as "c.3.0" for the fourth of a matrix."""
    return f"c.{index}" + ".0" * (dimensions - 1)


def encode_chunk(rows: Array, length: int) -> tuple[list[bytes], int]:
    """Compress some `rows`, padded to `length`. Returns the file's bytes, and the checksum that ends them."""
    if len(rows) < length:
        rows = np.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)])
    blosc = _blosc()
    data = blosc.compress(np.ascontiguousarray(rows), _COMPRESSOR.encode(), _LEVEL, blosc.SHUFFLE)
    trim_heap()
    crc = google_crc32c.value(data)
    return [data, crc.to_bytes(_CHECKSUM_BYTES, "little")], crc


def intact(data: Array, crc: int) -> bool:
    """Whether the bytes of a chunk end with the checksum `crc`, and match it."""
    body = data[:-_CHECKSUM_BYTES]
    ending = int.from_bytes(data[-_CHECKSUM_BYTES:].tobytes(), "little")
    return ending == crc and google_crc32c.value(body) == crc


def decode_chunk(data: Array, into: Array) -> None:
    """Decompress the bytes of a chunk `into` an array of its full size."""
    _blosc().decompress(data[:-_CHECKSUM_BYTES], into)
    trim_heap()


@functools.cache
def _blosc() -> Any:
    from numcodecs import blosc

    # Zarr sets this too. With Blosc's own threads, all callers would wait for one global lock.
    blosc.use_threads = False
    return blosc
