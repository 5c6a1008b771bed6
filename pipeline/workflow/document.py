"""YAML as plain data, with the line of every key.

Only the parser's events are used, so no tag can construct an object. Scalars follow YAML 1.2: 1e-8 is a
number, `no` is a word, and 010 is ten.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from ..errors import InputError
from ..formats.text.chunks import TextFile
from ..options import Location

# Limits on the size of a file, on how deep it nests, and on its values once aliases are expanded.
MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 100_000


def _scalar(text: str) -> Any:
    """What a scalar without quotes stands for: a number, a truth value, None, or else its text."""
    if re.fullmatch(r"[-+]?\d{1,100}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    return {"": None, "~": None, "null": None, "true": True, "false": False}.get(text.lower(), text)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _syntax_error(name: str, error: yaml.MarkedYAMLError) -> InputError:
    """The parser's complaint, with its line."""
    mark = error.problem_mark or error.context_mark
    line = mark.line + 1 if mark else 1
    message = f"{name}, line {line}: not valid YAML: {error.problem}"
    if "double-quoted" in (error.context or ""):
        message += "; inside double quotes, write a path with / or \\\\"
    return InputError(message)


class Document:
    """A parsed text: its `data`, and the `lines` of its keys and list items. `name` is what messages call it."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.lines: dict[Location, int] = {}
        # The events of each finished anchor, and all events so far.
        self._anchors: dict[str, list[Any]] = {}
        self._seen: list[Any] = []
        # The events that an alias has still to replay, the next one last.
        self._queued: list[Any] = []
        self._events = yaml.parse(text, yaml.BaseLoader)
        try:
            self.data = self._document()
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(name, error) from None
        except yaml.YAMLError as error:
            raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None

    @classmethod
    def read(cls, path: str) -> "Document":
        """Parse a file."""
        lines, whole = TextFile(path, None).head(MAX_BYTES)
        if not whole:
            raise InputError(f"{path} is larger than the limit for a workflow, {MAX_BYTES >> 20} MiB")
        return cls("\n".join(line.rstrip(" \t\x1a") for line in lines), path)

    def place(self, location: Location) -> str:
        """The start of a message about the key at `location`: the file's name and the key's line.

        A key that is not in the text gets the line of the nearest key that encloses it.
        """
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.name}, line {self.lines[location]}: " if location else f"{self.name}: "

    def _fault(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.name}, line {_line(event)}: {message}")

    def _parsed(self) -> Any:
        """The parser's next event. A scalar is refused if it has a NUL, or a surrogate that no path can hold."""
        try:
            event = next(self._events)
        except (ValueError, OverflowError):
            # PyYAML converts escapes and version numbers unchecked.
            place = f"{self.name}, line {_line(self._seen[-1])} or later"
            raise InputError(f"{place}: not valid YAML: an escape such as \\U, or a number, is out of range") from None
        if isinstance(event, yaml.ScalarEvent) and re.search(r"[\0\ud800-\udc7f\udd00-\udfff]", event.value):
            raise self._fault(event, f"{event.value!r:.60} has an escape that no path or word can hold")
        return event

    def _next(self) -> Any:
        """The next event. An alias replays its anchor's events, so that the limits count what it expands to."""
        event = self._queued.pop() if self._queued else self._parsed()
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"*{event.anchor} refers to no finished anchor")
            self._queued += reversed(self._anchors[str(event.anchor)])
            return self._next()
        self._seen.append(event)
        if len(self._seen) > MAX_VALUES:
            raise self._fault(event, f"more than the limit of {MAX_VALUES:,} values")
        return event

    def _document(self) -> Any:
        """The value of the text's one document, or None if it has none."""
        self._next()  # The stream begins.
        if isinstance(self._next(), yaml.StreamEndEvent):
            return None
        data = self._value(self._next(), ())
        self._next()  # The document ends.
        event = self._next()
        if not isinstance(event, yaml.StreamEndEvent):
            raise self._fault(event, "a second document; a workflow is one")
        return data

    def _value(self, event: Any, location: Location) -> Any:
        """Read the value that begins with `event`, and stands at `location`."""
        if event.tag is not None:
            raise self._fault(event, f"tags such as {event.tag} are not allowed")
        if len(location) > MAX_DEPTH:
            raise self._fault(event, f"nested deeper than the limit of {MAX_DEPTH}")
        begun = len(self._seen) - 1
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(location)
        else:
            value = self._mapping(location)
        if event.anchor:
            self._anchors[event.anchor] = self._seen[begun:]
        return value

    def _events_until(self, end: type) -> Iterator[Any]:
        """The first event of each item of a collection, up to its `end`. The caller reads the rest of each item."""
        event = self._next()
        while not isinstance(event, end):
            yield event
            event = self._next()

    def _sequence(self, location: Location) -> list[Any]:
        items: list[Any] = []
        for event in self._events_until(yaml.SequenceEndEvent):
            inner = (*location, len(items))
            self.lines[inner] = _line(event)
            items.append(self._value(event, inner))
        return items

    def _mapping(self, location: Location) -> dict[str, Any]:
        """Read a mapping up to its end, and note the line of each key. A repeated key is refused."""
        mapping: dict[str, Any] = {}
        for key in self._events_until(yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                raise self._fault(key, "a key should be a word")
            inner = (*location, key.value)
            if key.value in mapping:
                raise self._fault(key, f"the key {key.value} is repeated; it is also on line {self.lines[inner]}")
            self.lines[inner] = _line(key)
            mapping[key.value] = self._value(self._next(), inner)
        if isinstance(mapping.get("<<"), dict):
            # YAML's merge key gives defaults for the others.
            defaults = mapping.pop("<<")
            return defaults | mapping
        return mapping
