"""Text files in any compression and encoding, as a stream of UTF-8 chunks of whole lines."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...runtime.arena import Arena
from ...stages.support.arrays import Array
from .. import edges
from ..edges import Piece
from ..paths import check_file, opened, read_start

# The limit on the bytes of one line, and the number of bytes that are read at a time.
MAX_LINE = 1 << 27
CHUNK = 1 << 21
# The first bytes of a file, from which its layout is guessed.
HEAD_BYTES = 1 << 18
# The first bytes of a file, which show whether it is text, and in which encoding.
_START_BYTES = 4096
# A piece begins after the next line end, which must come within this many bytes.
_LONGEST_CUT_LINE = 1 << 16
# The lines of a piece in the middle of a file count from here, so that none is taken for a title or a header.
_FAR_LINE = 1 << 40
# Byte order marks. That of UTF-32-LE begins with that of UTF-16-LE, and so comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def _decompressor(start: bytes) -> Callable[[Any], Any] | None:
    """The function that unpacks an open file which begins with these bytes, or None if it is not compressed."""
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return partial(pa.input_stream, compression="zstd")
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", start):
        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open
    if start.startswith(b"\x1f\x8b"):
        return gzip.open
    return None


@contextlib.contextmanager
def decompressed(path: str) -> Iterator[Any]:
    """A file's bytes, unpacked if they are compressed."""
    check_file(path)
    decompress = _decompressor(read_start(path, 10)) or contextlib.nullcontext
    with opened(path) as file, decompress(file) as plain:
        yield plain


def _piece_reader(file: Any, piece: Piece) -> Callable[[int], bytes]:
    """A function like `file.read`, which gives only the lines that begin in a piece."""

    def seek_line(offset: int) -> int:
        """Go to the first line that begins at or after `offset`, and return where that is."""
        file.seek(max(offset - 1, 0))
        if offset and len(file.readline(_LONGEST_CUT_LINE)) == _LONGEST_CUT_LINE:
            raise InputError("no line ends here")
        return file.tell()

    span = piece.within(file.seek(0, os.SEEK_END))
    end = seek_line(span.stop)
    seek_line(span.start)
    return lambda size: file.read(min(size, end - file.tell()))


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


class TextFile:
    """A text file, which may be compressed. If no `encoding` is given, it is guessed.

    `line` is the number of the next chunk's first line, and the caller of `chunks` must add each chunk's lines to it.
    `guessed` is the warning to give if the file turned out not to be UTF-8.

    With a `piece`, `chunks` gives only that stretch of the file, and the line numbers are true only in the first piece.
    `head` always reads the start of the whole file.
    """

    def __init__(self, path: str, encoding: str | None, piece: Piece | None = None) -> None:
        self.path = path
        self.encoding = encoding
        self.piece = piece
        self.line = 1
        self.guessed: str | None = None

    def head(self, size: int = HEAD_BYTES) -> tuple[list[str], bool]:
        """The lines in about the first `size` bytes, and whether they are the whole file."""
        data = b""
        with contextlib.closing(self._blocks(size)) as blocks:
            for block in blocks:
                data += block
                if len(data) >= size:
                    break
        if b"\0" in data[:_START_BYTES]:
            raise InputError(f"{self.path} is not text, nor any other format that schurwalk reads here")
        lines = re.split(r"\r\n|\r|\n", data.decode(errors="replace"))
        whole = len(data) < size
        # The last item is a line that was cut short, or is empty, unless the whole file ends without a newline.
        if len(lines) > 1 and not (whole and lines[-1]):
            lines.pop()
        return lines, whole

    def pieces(self) -> int:
        """In how many pieces the file can be read.

        Compressed text, and other encodings than UTF-8, cannot be entered in the middle.
        """
        with opened(self.path) as file:
            start = file.read(_START_BYTES)
            size = file.seek(0, os.SEEK_END)
        plain = self._detect(start) in (None, "utf-8", "utf-8-sig") and not _decompressor(start)
        return max(1, size // edges.PIECE_BYTES) if plain else 1

    def chunks(self, arena: Arena) -> Iterator[Array]:
        """The bytes of the file or its piece, in arrays that each end with a line's end."""
        self.line = _FAR_LINE if self.piece and self.piece.number else 1
        # The first `held` bytes of the buffer are a line whose end has not been read yet.
        buffer = np.empty(0, np.uint8)
        held = 0
        for block in self._blocks(CHUNK, self.piece):
            buffer = arena.grown(buffer, held + len(block) + 1)
            buffer[held : held + len(block)] = np.frombuffer(block, np.uint8)
            # A last CR may be half of a CRLF.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, len(block) - 1)) + 1
            if end:
                yield buffer[: held + end]
                # The next buffer has room for the rest of this block, for one more, and for a newline.
                buffer = arena.allocate(2 * len(block) + 1 - end, np.uint8)
                held = 0
                buffer[: len(block) - end] = np.frombuffer(block, np.uint8, offset=end)
            held += len(block) - end
            if held > MAX_LINE:
                raise InputError(f"{self.path}, line {self.line}: longer than the limit, {MAX_LINE >> 20} MiB")
        if held:
            buffer[held] = ord("\n")
            yield buffer[: held + 1]

    def _blocks(self, size: int, piece: Piece | None = None) -> Generator[bytes, None, None]:
        """Yield the contents as UTF-8, reading `size` bytes at a time.

        If no encoding is stated or detected, and the bytes are not valid UTF-8, the rest is read as Windows-1252.
        """
        try:
            with decompressed(self.path) as file:
                read = _piece_reader(file, piece) if piece and piece.of > 1 else file.read
                block = read(size)
                encoding = self._detect(block)
                decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
                is_utf8 = encoding in (None, "utf-8")
                while True:
                    # ASCII needs no decoding, unless the decoder still holds the first bytes of a character.
                    if is_utf8 and block.isascii() and not decoder.getstate()[0]:
                        yield block
                    else:
                        try:
                            text = decoder.decode(block, final=not block)
                        except UnicodeError as error:
                            decoder, text = self._fall_back(error, encoding)
                        yield text.encode()
                    if not block:
                        return
                    block = read(size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.path} is cut off or damaged, after line {self.line - 1}: {error}") from None

    def _detect(self, block: bytes) -> str | None:
        """The encoding of a file that begins with `block`, or None if nothing says which it is."""
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        if self.encoding is None and len(block) > 1:
            # In UTF-16, each ASCII character has a zero byte, and always on the same side.
            start = block[:_START_BYTES]
            even_zeros = start[0::2].count(0)
            odd_zeros = start[1::2].count(0)
            fewer, more = sorted((even_zeros, odd_zeros))
            if 8 * more > len(start) and 8 * fewer < more:
                return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
        return self.encoding

    def _fall_back(self, error: Any, encoding: str | None) -> tuple[Any, str]:
        """After a decoding error, return a decoder of Windows-1252 and the text that it makes of the failed bytes.

        If the `encoding` was stated or detected, there is no fallback, and an `InputError` is raised.
        """
        raw = bytes(getattr(error, "object", b""))
        at = getattr(error, "start", 0)
        fault = (
            f"{self.path}, line {self.line + _count_lines(raw[:at])}: "
            f"the byte 0x{raw[at : at + 1].hex()} is not {encoding or 'UTF-8'}"
        )
        if encoding is not None:
            raise InputError(f"{fault}; the file is damaged, or needs another encoding")
        self.guessed = f"{fault}, so the file is read as Windows-1252. If names look wrong, set encoding."
        decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
        return decoder, decoder.decode(raw)
