"""Cutting UTF-8 text into lines and fields, with the line numbers that error messages need."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.jit import inline, kernel

_LF, _CR, _SPACE, _QUOTE, _HASH, _ZERO = b'\n\r "#0'
_PLUS, _MINUS, _DOT, _COMMA, _E = b"+-.,e"
ERROR_VALUES = "#N/A", "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"
_ERROR_BYTES = np.frombuffer("".join(f"{word} " for word in ERROR_VALUES).encode(), np.uint8)
_LARGEST = 2**63 - 1


class Fields(NamedTuple):
    """Field k is `text[begin[k]:end[k]]`. Row i has the fields `start[i]:start[i + 1]` and is line `line[i]`."""

    begin: Array
    end: Array
    start: Array
    line: Array


@inline
def _blank(byte: int, delimiter: int) -> bool:
    return (0 < byte <= _SPACE) & (byte != _LF) & (byte != _CR) & ((byte != delimiter) | (byte == _SPACE))


@inline
def _ends_field(byte: int, delimiter: int) -> bool:
    return (0 < byte <= _SPACE) if delimiter == _SPACE else (byte == delimiter) | (byte == _LF) | (byte == _CR)


@inline
def _unquote(text: Array, at: int) -> tuple[int, int]:
    """Undouble the quotes in the field whose opening quote is at `at`, in place. That one stays before the field.

    Returns the field's new end and the next unread byte, or −1 if the line ends first.
    """
    read = write = at + 1
    while text[read] != _LF and text[read] != _CR:
        if text[read] == _QUOTE:
            if text[read + 1] != _QUOTE:
                return write, read + 1
            read += 1
        text[write] = text[read]
        read, write = read + 1, write + 1
    return write, -1


@inline
def _is_error_value(text: Array, at: int) -> bool:
    """Whether a spreadsheet's #N/A, #DIV/0! or the like begins at `at`. That is a missing value, and no comment."""
    matching = True
    read = at
    for byte in _ERROR_BYTES:
        if byte == _SPACE:
            if matching:
                return True
            matching = True
            read = at
        elif matching:
            # No word holds a line's end, so this stops inside the text.
            matching = text[read] == byte
            read += 1
    return False


@kernel
def cut(
    text: Array, delimiter: int, comment: Array, remarks: bool, blank_rows: bool, fields: Fields
) -> tuple[int, int, bool]:
    """Fill `fields` from text that ends in a newline; return the rows, the lines, and whether quotes closed.

    A space as `delimiter` stands for any run of blanks. Lines whose first byte is marked in `comment` are
    skipped, and with `remarks` so is whatever follows a # that begins a field. Empty last fields are dropped.
    """
    at, rows, lines, count = 0, 0, 0, 0
    fields.start[0] = 0
    while at < len(text):
        while _blank(text[np.uint64(at)], delimiter):
            at += 1
        skipped = comment[text[np.uint64(at)]] and not _is_error_value(text, at)
        filled = count
        while not skipped:
            byte, begin = text[np.uint64(at)], at
            if (byte == _LF) | (byte == _CR):
                break
            if remarks & (byte == _HASH) and not _is_error_value(text, at):
                break
            end = -1
            if byte == _QUOTE:
                begin = at + 1
                end, at = _unquote(text, at)
                if at < 0:
                    return rows, lines, False
            while not _ends_field(text[np.uint64(at)], delimiter):
                if end >= 0:
                    text[end] = text[at]
                    end += 1
                at += 1
            end = at if end < 0 else end
            if (delimiter != _SPACE) | (byte == _QUOTE):
                while end > begin and 0 < text[end - 1] <= _SPACE:
                    end -= 1
                while begin < end and 0 < text[begin] <= _SPACE:
                    begin += 1
            fields.begin[np.uint64(count)], fields.end[np.uint64(count)] = begin, end
            count += 1
            filled = count if end > begin else filled
            at += (text[np.uint64(at)] == delimiter) & (delimiter != _LF)
            while _blank(text[np.uint64(at)], delimiter):
                at += 1
        while (text[np.uint64(at)] != _LF) & (text[np.uint64(at)] != _CR):
            at += 1
        at += 1 + (text[np.uint64(at)] == _CR and at + 1 < len(text) and text[at + 1] == _LF)
        count = filled
        if count > fields.start[np.uint64(rows)] or (blank_rows and not skipped):
            fields.line[np.uint64(rows)] = lines
            rows += 1
            fields.start[np.uint64(rows)] = count
        lines += 1
    return rows, lines, True


@inline
def _whole_number(text: Array, at: int, end: int, floats: bool) -> tuple[int, bool]:
    """The exact value of a signed integer that, with `floats`, may be written like 1.20e+01."""
    sign = -1 if text[at] == _MINUS else 1
    at += text[at] == _MINUS or text[at] == _PLUS
    value, zeros, power, digits, fraction = 0, 0, 0, 0, False
    while at < end and (text[at] | 32) != _E:
        digit = np.int64(text[at]) - _ZERO
        if floats and not fraction and (text[at] == _DOT or text[at] == _COMMA):
            fraction = True
        elif not 0 <= digit <= 9:
            return 0, False
        else:
            digits, power, zeros = digits + 1, power - fraction, zeros + 1
            while digit and zeros:
                zeros -= 1
                if value > (_LARGEST - (0 if zeros else digit)) // 10:
                    return 0, False
                value = 10 * value + (0 if zeros else digit)
        at += 1
    if at < end:
        exponent, negative = 0, at + 1 < end and text[at + 1] == _MINUS
        at += 1 + (negative or (at + 1 < end and text[at + 1] == _PLUS))
        if not (floats and 0 < end - at <= 3):
            return 0, False
        for i in range(at, end):
            if not _ZERO <= text[i] <= _ZERO + 9:
                return 0, False
            exponent = 10 * exponent + np.int64(text[i]) - _ZERO
        power += -exponent if negative else exponent
    for _ in range(zeros + power):
        if value > _LARGEST // 10:
            return 0, False
        value *= 10
    return sign * value, digits > 0 and (value == 0 or zeros + power >= 0)


@kernel
def parse_integers(text: Array, fields: Fields, index: Array, floats: bool, padded: bool, values: Array) -> int:
    """Parse the fields `index`; return the place in it of the first that is no integer, or −1.

    Leading zeros are allowed only if `padded`.
    """
    for i in range(len(index)):
        begin, end = fields.begin[index[i]], fields.end[index[i]]
        value, plain = 0, np.uint32(end - begin - 1) < 18
        for at in range(begin, end):
            digit = np.uint8(text[np.uint64(at)] - _ZERO)
            value, plain = 10 * value + np.int64(digit), plain & (digit <= 9)
        if not padded and end - begin > 1 and text[begin] == _ZERO and _ZERO <= text[begin + 1] <= _ZERO + 9:
            return i
        if not plain:
            value, plain = _whole_number(text, np.int64(begin), np.int64(end), floats)
            if not plain:
                return i
        values[i] = value
    return -1


@kernel
def gather(text: Array, fields: Fields, index: Array, translation: Array, data: Array, offset: Array) -> None:
    """Copy the fields `index` end to end, as Arrow keeps strings."""
    at = offset[0] = 0
    for i in range(len(index)):
        for j in range(fields.begin[index[i]], fields.end[index[i]]):
            data[np.uint64(at)] = translation[text[np.uint64(j)]]
            at += 1
        offset[i + 1] = at
