"""Text files as people save them, as a stream of UTF-8 chunks that end with a line."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from . import edges
from .edges import Piece
from .paths import check_file, opened, read_start

MAX_LINE = 1 << 27
CHUNK = 1 << 21
_LONGEST_CUT_LINE, _FAR_LINE = 1 << 16, 1 << 40
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def _decompressor(start: bytes) -> Callable[[Any], Any] | None:
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return partial(pa.input_stream, compression="zstd")
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", start):
        return bz2.open
    return lzma.open if start.startswith(b"\xfd7zXZ") else gzip.open if start.startswith(b"\x1f\x8b") else None


@contextlib.contextmanager
def decompressed(path: str) -> Iterator[Any]:
    """A file's bytes, unpacked if they are compressed."""
    check_file(path)
    decompress = _decompressor(read_start(path, 10)) or contextlib.nullcontext
    with opened(path) as file, decompress(file) as plain:
        yield plain


def _stretch(file: Any, piece: Piece) -> Callable[[int], bytes]:
    """Reads the lines that begin in a piece."""

    def line_start(offset: int) -> int:
        file.seek(max(offset - 1, 0))
        if offset and len(file.readline(_LONGEST_CUT_LINE)) == _LONGEST_CUT_LINE:
            raise InputError("no line ends here")
        return file.tell()

    span = piece.within(file.seek(0, os.SEEK_END))
    end = line_start(span.stop)
    line_start(span.start)
    return lambda size: file.read(min(size, end - file.tell()))


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


class TextFile:
    """`line` is the number of the next chunk's first line. Whoever takes a chunk counts its lines into it.

    The chunks of a `piece` are only some lines, whose numbers are not known. The head is always the file's.
    """

    def __init__(self, path: str, encoding: str | None, piece: Piece | None = None) -> None:
        self.path, self.encoding, self.line, self.piece = path, encoding, 1, piece
        self.guessed: str | None = None

    def head(self, size: int = 1 << 18) -> tuple[list[str], bool]:
        """The first lines, and whether they are all."""
        data = b""
        with contextlib.closing(self._blocks(size)) as blocks:
            for block in blocks:
                data += block
                if len(data) >= size:
                    break
        if b"\0" in data[:4096]:
            raise InputError(f"{self.path} is not text, nor any other format that schurwalk reads here")
        lines = re.split(r"\r\n|\r|\n", data.decode(errors="replace"))
        whole = len(data) < size
        return lines[:-1] if len(lines) > 1 and not (whole and lines[-1]) else lines, whole

    def pieces(self) -> int:
        """Compressed text, and other encodings than UTF-8, cannot be entered in the middle."""
        with opened(self.path) as file:
            start, size = file.read(4096), file.seek(0, os.SEEK_END)
        plain = self._detect(start) in (None, "utf-8", "utf-8-sig") and not _decompressor(start)
        return max(1, size // edges.PIECE_BYTES) if plain else 1

    def chunks(self, arena: Arena) -> Iterator[Array]:
        self.line, buffer, held = _FAR_LINE if self.piece and self.piece.number else 1, np.empty(0, np.uint8), 0
        for block in self._blocks(CHUNK, self.piece):
            buffer = arena.grown(buffer, held + len(block) + 1)
            buffer[held : held + len(block)] = np.frombuffer(block, np.uint8)
            # A last CR may be half of a CRLF.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, len(block) - 1)) + 1
            if end:
                yield buffer[: held + end]
                buffer, held = arena.allocate(2 * len(block) + 1 - end, np.uint8), 0
                buffer[: len(block) - end] = np.frombuffer(block, np.uint8, offset=end)
            held += len(block) - end
            if held > MAX_LINE:
                raise InputError(f"{self.path}, line {self.line}: longer than the limit, {MAX_LINE >> 20} MiB")
        if held:
            buffer[held] = ord("\n")
            yield buffer[: held + 1]

    def _blocks(self, size: int, piece: Piece | None = None) -> Any:
        """The contents in UTF-8. What is not UTF-8, and has no mark, is taken for Windows-1252."""
        try:
            with decompressed(self.path) as file:
                read = _stretch(file, piece) if piece and piece.of > 1 else file.read
                block = read(size)
                encoding = self._detect(block)
                decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
                plain = encoding in (None, "utf-8")
                while True:
                    if plain and block.isascii() and not decoder.getstate()[0]:
                        yield block
                    else:
                        try:
                            text = decoder.decode(block, not block)
                        except UnicodeError as error:
                            decoder, text = self._fall_back(error, encoding)
                        yield text.encode()
                    if not block:
                        return
                    block = read(size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.path} is cut off or damaged, after line {self.line - 1}: {error}") from None

    def _detect(self, block: bytes) -> str | None:
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        if self.encoding is None and len(block) > 1:
            even, odd = block[0:4096:2].count(0), block[1:4096:2].count(0)
            if 8 * max(even, odd) > min(len(block), 4096) and 8 * min(even, odd) < max(even, odd):
                return "utf-16-le" if odd > even else "utf-16-be"
        return self.encoding

    def _fall_back(self, error: Any, encoding: str | None) -> tuple[Any, str]:
        raw, at = bytes(getattr(error, "object", b"")), getattr(error, "start", 0)
        fault = (
            f"{self.path}, line {self.line + _count_lines(raw[:at])}: "
            f"the byte 0x{raw[at : at + 1].hex()} is not {encoding or 'UTF-8'}"
        )
        if encoding is not None:
            raise InputError(f"{fault}; the file is damaged, or needs another encoding")
        self.guessed = f"{fault}, so the file is read as Windows-1252. If names look wrong, set encoding."
        decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
        return decoder, decoder.decode(raw)
