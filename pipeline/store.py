"""The store: a Zarr group with one subgroup for each finished stage. See docs/store.md.

A stage exists once its manifest does. The manifest is the subgroup's attributes, and is written last.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .errors import InputError
from .folders import LOCK, UNFINISHED, Folder
from .pieces import MAILBOX, METADATA, Piece, Shelf, checksum, damaged

FORMAT_VERSION = 1
_STAGES = re.compile(rf"input|leverage|sketch|split|level-\d+|factor|last-solve|schur-[0-9a-f]{{16}}|{MAILBOX}")


def digest(value: Any) -> str:
    return checksum(json.dumps(value, sort_keys=True).encode())


def is_store(folder: Folder) -> bool:
    """Whether a folder is ours, if perhaps damaged, and not some other Zarr group."""
    for name in (METADATA, f"input/{METADATA}"):
        with contextlib.suppress(OSError):
            if b'"schurwalk": {' in folder.read(name):
                return True
    return False


def pieces_in(value: Any) -> Iterator[Piece]:
    if isinstance(value, Piece):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from pieces_in(item)


@dataclass(frozen=True)
class Store:
    """The stages on a shelf. Without a folder it remembers nothing, and every stage runs."""

    shelf: Shelf

    def under(self, name: str) -> "Store":
        return Store(self.shelf.under(name))

    def read(self, stage: str = "") -> dict[str, Any] | None:
        folder, path = self.shelf.folder, self._manifest(stage)
        if folder is None:
            return None
        try:
            attributes = json.loads(folder.read(path))["attributes"]
            manifest = attributes["schurwalk"]
            version = manifest.get("format_version", FORMAT_VERSION)
            newer, intact = version > FORMAT_VERSION, attributes.get("checksum") == digest(manifest)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise damaged(folder, path, "is not a manifest") from None
        if newer:
            raise InputError(
                f"{folder.location}/{path} has format version {version}, and this schurwalk reads up to "
                f"version {FORMAT_VERSION}. Upgrade schurwalk."
            )
        if not intact:
            raise damaged(folder, path, "does not match its checksum")
        return json.loads(json.dumps(manifest), object_hook=self._revive)

    def commit(self, stage: str, manifest: dict[str, Any]) -> None:
        folder = self.shelf.folder
        if folder is not None:
            plain = json.loads(json.dumps(manifest, default=_describe))
            attributes = {"schurwalk": plain, "checksum": digest(plain)}
            group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
            folder.write(self._manifest(stage), [json.dumps(group).encode()], durable=True)
            folder.settle(self.shelf.prefix + stage)

    def remove(self, stage: str) -> None:
        """The manifest goes first, so that a half-removed stage does not look finished."""
        if self.shelf.folder is not None:
            self.shelf.folder.remove(self._manifest(stage))
            self.shelf.folder.remove(self.shelf.prefix + stage)

    def discard(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            if piece.folder is not None:
                piece.folder.remove(piece.name)

    def stages(self) -> list[str]:
        """Our subgroups, finished or not. Whatever else the folder holds is the user's."""
        names = self.shelf.folder.names(self.shelf.prefix) if self.shelf.folder else []
        return sorted(filter(_STAGES.fullmatch, names), key=lambda name: (name != "input", name))

    def root(self) -> dict[str, Any]:
        """What the store was made from."""
        folder = self.shelf.folder
        assert folder is not None
        if not folder.names():
            raise InputError(f"{folder.location}: no such store")
        if not is_store(folder):
            raise InputError(f"{folder.location} is not a schurwalk store: it has no {METADATA} of ours")
        manifest = self.read()
        if manifest is None:
            raise damaged(folder, METADATA, "is missing")
        return manifest

    def refuse_strangers(self) -> None:
        """Never write into a folder that holds something else."""
        folder = self.shelf.folder
        assert folder is not None
        names = [name for name in folder.names() if name != LOCK and not name.endswith(UNFINISHED)]
        if names and not is_store(folder):
            raise InputError(
                f"{folder.location} is not a schurwalk store (it has no {METADATA} of ours) and is not empty: "
                f"it holds {names[0]}. Choose another folder."
            )

    def reset(self, identity: dict[str, Any]) -> None:
        for stage in self.stages():
            self.remove(stage)
        self.commit("", {"format_version": FORMAT_VERSION, **identity})

    def _manifest(self, stage: str) -> str:
        return f"{self.shelf.prefix}{stage}/{METADATA}".replace("//", "/").lstrip("/")

    def _revive(self, value: dict[str, Any]) -> Any:
        if "piece" not in value:
            return value
        shelf = self.shelf
        return Piece(value["fields"], value["size"], shelf.arena, shelf.folder, value["piece"], value["xxh3"])


def _describe(piece: Piece) -> dict[str, Any]:
    return {"piece": piece.name, "size": piece.size, "xxh3": piece.checksum, "fields": piece.fields}
