"""Ways to damage a file."""

import io
import re

import numpy as np
from hypothesis import strategies as st

NUMBERS = (
    "0 1 2 3 4 5 7 10 30 -1 -0 +2 007 1.0 2.5 .5 5. 1e1 1e-3 1E+2 1e-320 1e308 1e999 0e999 nan inf 1,5 1,234 1D2 0x1 "
    "4294967295 4294967296 99999999999 9223372036854775807 9223372036854775808 -9223372036854775808"
)
MARKS = '" "" # % , ; | - + . e a p c x : [ ] { } & * *a &a ! ? << ~ \\ \' null true --- ٣ ² é −1'
BYTES = b"", b" ", b"\t", b"\n", b"\r", b"\r\n", b"\n\n", b"\0", b"\x0b", b"\x0c", b"\x1a", b"\x1c", b"\xff", b"\xc3"
SPECIAL = (
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\xc2\xa0",
    b"\xc2\x85",
    b"\xe2\x80\xa8",
    b"9" * 5000,
    b'"\\U99999999"',
    b'"\\0"',
)
_NUMBER = st.sampled_from(NUMBERS.encode().split())
_PIECE = st.one_of(_NUMBER, st.sampled_from([*MARKS.encode().split(), *BYTES, *SPECIAL]), st.binary(max_size=3))


@st.composite
def mutated(draw, data):
    """A few edits of bytes, words or lines. Most leave the file nearly sound, where a misreading can hide."""
    for _ in range(draw(st.sampled_from([1, 1, 1, 2, 2, 3, 6]))):
        way = draw(st.sampled_from(["number", "number", "word", "insert", "byte", "drop", "repeat", "swap", "cut"]))
        pattern = {"number": rb"([\d.]+)", "word": rb"([^\s,;]+)", "insert": rb"()", "byte": rb"(.)", "cut": rb"(.)"}
        spans = [found.span() for found in re.finditer(pattern.get(way, rb"[^\n]*\n"), data, re.DOTALL)] or [(0, 0)]
        # Hypothesis favours the first choice, which would nearly always hit a banner.
        begin, end = spans[-draw(st.integers(1, 1 << 16)) % len(spans)]
        if way == "cut":
            data = data[:begin]
        elif way == "swap":
            at, line = draw(st.sampled_from(spans))[0], data[begin:end]
            data = data[:begin] + data[end:]
            at -= len(line) * (at > begin)
            data = data[:at] + line + data[at:]
        elif way in ("drop", "repeat"):
            data = data[:begin] + data[begin:end] * 2 * (way == "repeat") + data[end:]
        else:
            data = data[:begin] + draw(_NUMBER if way == "number" else _PIECE) + data[end:]
    return data


@st.composite
def mutated_archive(draw, data):
    """An archive's checksums catch most changes of bytes, so its arrays are changed too."""
    if draw(st.integers(0, 3)) == 0:
        return draw(mutated(data))
    arrays = dict(np.load(io.BytesIO(data)))
    for name in draw(st.lists(st.sampled_from(sorted(arrays)), min_size=1, max_size=2, unique=True)):
        array, way = arrays[name], draw(st.sampled_from(["value", "value", "value", "type", "size", "shape", "drop"]))
        if way == "drop":
            del arrays[name]
        elif array.dtype.kind not in "if":
            arrays[name] = np.array(draw(st.sampled_from([b"csr", b"csc", b"coo", b"bsr", b"dia", b"lil", 3, "csr"])))
        elif way == "value":
            changed = array.astype(np.int64 if array.dtype.kind == "i" else float)
            odd = [2**31, 2**32 + 1, 2**62] if array.dtype.kind == "i" else [np.nan, np.inf, 1e308, 0.125]
            changed.flat[draw(st.integers(0, array.size - 1))] = draw(st.sampled_from([0, 1, 2, 3, 4, 9, -1, *odd]))
            arrays[name] = changed
        elif way == "type":
            kind = draw(st.sampled_from(["i1", "u8", ">i4", ">f8", "f2", "f4", "?", "c16", "U3"]))
            arrays[name] = (array + 0.5 * (kind == "f4")).astype(kind)
        elif way == "size":
            arrays[name] = np.resize(array, draw(st.integers(0, array.size + 2)))
        else:
            arrays[name] = draw(st.sampled_from([np.asfortranarray(array), array.T, array[None], array.flat[0]]))
    np.savez(archive := io.BytesIO(), **arrays)
    return archive.getvalue()
