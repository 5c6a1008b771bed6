"""Cutting UTF-8 text into lines and fields, with the line numbers that error messages need."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.jit import inline, kernel

_LF, _CR, _SPACE, _QUOTE, _HASH, _ZERO = b'\n\r "#0'
_PLUS, _MINUS, _DOT, _COMMA, _E = b"+-.,e"
# Setting this bit turns an ASCII letter into lower case.
_LOWER_CASE = 32
# What spreadsheets write in a cell whose formula fails. Kernels see these words as bytes, each followed by a space.
ERROR_VALUES = "#N/A", "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"
_ERROR_BYTES = np.frombuffer("".join(f"{word} " for word in ERROR_VALUES).encode(), np.uint8)
_LARGEST = 2**63 - 1
# Any number of so many digits fits in an int64.
_SAFE_DIGITS = 18


class Fields(NamedTuple):
    """Field k is `text[begin[k]:end[k]]`. Row i has the fields `start[i]:start[i + 1]` and is line `line[i]`."""

    begin: Array
    end: Array
    start: Array
    line: Array


@inline
def _blank(byte: int, delimiter: int) -> bool:
    """Whether a byte is padding: a space, or a control character that is no line's end and not the delimiter."""
    return (0 < byte <= _SPACE) & (byte != _LF) & (byte != _CR) & ((byte != delimiter) | (byte == _SPACE))


@inline
def _ends_field(byte: int, delimiter: int) -> bool:
    if delimiter == _SPACE:
        return 0 < byte <= _SPACE
    return (byte == delimiter) | (byte == _LF) | (byte == _CR)


@inline
def _after_blanks(text: Array, at: int, delimiter: int) -> int:
    while _blank(text[np.uint64(at)], delimiter):
        at += 1
    return at


@inline
def _next_line(text: Array, at: int) -> int:
    """Where the line after the one at `at` begins. A line ends in LF, CR or CRLF."""
    while (text[np.uint64(at)] != _LF) & (text[np.uint64(at)] != _CR):
        at += 1
    if text[np.uint64(at)] == _CR and at + 1 < len(text) and text[at + 1] == _LF:
        return at + 2
    return at + 1


@inline
def _trimmed(text: Array, begin: int, end: int) -> tuple[int, int]:
    """The bounds of a field without the white space around it."""
    while end > begin and 0 < text[end - 1] <= _SPACE:
        end -= 1
    while begin < end and 0 < text[begin] <= _SPACE:
        begin += 1
    return begin, end


@inline
def _unquote(text: Array, at: int) -> tuple[int, int]:
    """Turn each "" into " in the field whose opening quote is at `at`, in place. That quote stays before the field.

    Returns the field's new end, and the place after its closing quote. The latter is −1 if the line ends first.
    """
    read = write = at + 1
    while text[read] != _LF and text[read] != _CR:
        if text[read] == _QUOTE:
            if text[read + 1] != _QUOTE:
                return write, read + 1
            read += 1
        text[write] = text[read]
        read += 1
        write += 1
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
    """Fill `fields` from `text`, which must end in a newline. Quoted fields are unquoted in place.

    A space as `delimiter` stands for any run of blanks. Lines whose first byte is marked in `comment` are skipped, and
    with `remarks` so is whatever follows a # that begins a field. Empty fields at the end of a line are dropped. A line
    without fields is a row only with `blank_rows`.

    Returns the number of rows, the number of lines, and whether all quotes were closed. If one was not, the counts are
    those before its line.
    """
    at = 0
    rows = 0
    lines = 0
    count = 0
    fields.start[0] = 0
    while at < len(text):
        at = _after_blanks(text, at, delimiter)
        skipped = comment[text[np.uint64(at)]] and not _is_error_value(text, at)
        # The count of fields up to the last one that is not empty.
        filled = count
        while not skipped:
            byte = text[np.uint64(at)]
            begin = at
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
                    # What follows a closing quote is moved up to the rest of the field.
                    text[end] = text[at]
                    end += 1
                at += 1
            end = at if end < 0 else end
            if (delimiter != _SPACE) | (byte == _QUOTE):
                begin, end = _trimmed(text, begin, end)
            fields.begin[np.uint64(count)] = begin
            fields.end[np.uint64(count)] = end
            count += 1
            filled = count if end > begin else filled
            # Step over the delimiter. This runs for every field, and adding the truth value spares a branch.
            at += (text[np.uint64(at)] == delimiter) & (delimiter != _LF)
            at = _after_blanks(text, at, delimiter)
        at = _next_line(text, at)
        count = filled
        if count > fields.start[np.uint64(rows)] or (blank_rows and not skipped):
            fields.line[np.uint64(rows)] = lines
            rows += 1
            fields.start[np.uint64(rows)] = count
        lines += 1
    return rows, lines, True


@inline
def _exponent(text: Array, at: int, end: int) -> tuple[int, bool]:
    """The value of the exponent `text[at:end]`, and whether it is one: an optional sign, and one to three digits."""
    negative = at < end and text[at] == _MINUS
    if negative or (at < end and text[at] == _PLUS):
        at += 1
    if not 0 < end - at <= 3:
        return 0, False
    exponent = 0
    for i in range(at, end):
        if not _ZERO <= text[i] <= _ZERO + 9:
            return 0, False
        exponent = 10 * exponent + np.int64(text[i]) - _ZERO
    if negative:
        exponent = -exponent
    return exponent, True


@inline
def _whole_number(text: Array, at: int, end: int, floats: bool) -> tuple[int, bool]:
    """The exact value of `text[at:end]`, and whether it is an integer that fits in an int64.

    It may have a sign. With `floats`, it may also be written like 1.20e+01.
    """
    sign = -1 if text[at] == _MINUS else 1
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    # The number so far is value · 10^(zeros + power). Zeros wait for another digit, so that 1.000… cannot overflow.
    value = 0
    zeros = 0
    power = 0
    digits = 0
    in_fraction = False
    while at < end and (text[at] | _LOWER_CASE) != _E:
        digit = np.int64(text[at]) - _ZERO
        if floats and not in_fraction and (text[at] == _DOT or text[at] == _COMMA):
            in_fraction = True
        elif not 0 <= digit <= 9:
            return 0, False
        else:
            digits += 1
            zeros += 1
            if in_fraction:
                power -= 1
            while digit and zeros:
                zeros -= 1
                appended = 0 if zeros else digit
                if value > (_LARGEST - appended) // 10:
                    return 0, False
                value = 10 * value + appended
        at += 1
    if at < end:
        exponent, is_valid = _exponent(text, at + 1, end)
        if not (floats and is_valid):
            return 0, False
        power += exponent
    for _ in range(zeros + power):
        if value > _LARGEST // 10:
            return 0, False
        value *= 10
    return sign * value, digits > 0 and (value == 0 or zeros + power >= 0)


@kernel
def parse_integers(text: Array, fields: Fields, index: Array, floats: bool, padded: bool, values: Array) -> int:
    """Parse the fields `index` into `values`. Returns the place in `index` of the first that is no integer, or −1.

    With `floats`, an integer may be written like 1.20e+01. Leading zeros are allowed only if `padded`.
    """
    for i in range(len(index)):
        begin, end = fields.begin[index[i]], fields.end[index[i]]
        # Most fields are a few digits and nothing else. The casts wrap around, so that one comparison tests two bounds.
        value = 0
        plain = np.uint32(end - begin - 1) < _SAFE_DIGITS
        for at in range(begin, end):
            digit = np.uint8(text[np.uint64(at)] - _ZERO)
            value = 10 * value + np.int64(digit)
            plain = plain & (digit <= 9)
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
    """Copy the fields `index` end to end into `data` and `offset`, as Arrow keeps strings.

    Each byte is replaced by its entry in `translation`.
    """
    at = 0
    offset[0] = 0
    for i in range(len(index)):
        for j in range(fields.begin[index[i]], fields.end[index[i]]):
            data[np.uint64(at)] = translation[text[np.uint64(j)]]
            at += 1
        offset[i + 1] = at
