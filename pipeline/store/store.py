"""The store: a Zarr group with one subgroup for each finished stage. See docs/store.md.

A stage exists once its manifest does. The manifest is the subgroup's attributes, and is written last.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..errors import InputError
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .arrays import ArraySet, ExchangedArrays, FiledArrays, SpilledArrays, ZarrArrays, damaged, laid_out
from .chunks import METADATA, group_metadata
from .folders import FENCE_POST, Folder, LocalFolder
from .lease import is_lock
from .manifests import Identity, decode, digest, encode
from .ownership import UNFINISHED, holds_manifest, is_leaving

Manifest = TypeVar("Manifest")
FORMAT_VERSION = 3
# The folder of fences, and of arrays on their way between worker processes.
EXCHANGE = "scratch"
# Inside a stage that is not finished, the folder of its ledger.
UNFINISHED_STAGE = "unfinished"
# `level-` is a stage of format 1.
_STAGES = re.compile(
    r"input|building|order|leverage|sketch|split|(round|level)-\d+|levels|factor|last-solve|schur-[0-9a-f]{16}"
    rf"|logdet|sample|axis-[012]|{EXCHANGE}"
)


def is_stage(name: str) -> bool:
    """Whether a store may use this name, in its root, for a folder of its own."""
    return _STAGES.fullmatch(name) is not None


def is_store(folder: Folder) -> bool:
    """Whether a folder is a schurwalk store, even a damaged one, and not some other Zarr group."""
    for name in (METADATA, f"input/{METADATA}"):
        with contextlib.suppress(OSError):
            if holds_manifest(folder.read(name)):
                return True
    return False


@dataclass(frozen=True)
class Store:
    """Where tasks save arrays, and stages their manifests."""

    # Where arrays that are read get their memory, and where temporaries stay or spill.
    arena: Arena
    # Without a folder the store remembers nothing, and every stage runs.
    folder: Folder | None = None
    # A folder that workers in other processes see, if there are any.
    exchange: Folder | None = None
    # The subfolder to which all names are relative. Unless it is empty, it ends with a slash.
    prefix: str = ""
    # Whether temporaries that leave the memory go into `folder`, for a `Ledger`.
    keeps_temporaries: bool = False

    @property
    def location(self) -> str | None:
        """Where it is, from any working directory."""
        if isinstance(self.folder, LocalFolder):
            return str(self.folder.root)
        return self.folder.location if self.folder else None

    def under(self, name: str) -> "Store":
        """The same store, with all names relative to its subfolder `name`."""
        return replace(self, prefix=f"{self.prefix}{name}/")

    def with_new_fence(self) -> "Store":
        """A copy for workers, who can write to it until `remove_fence` is called or `EXCHANGE` is removed."""
        assert self.folder is not None
        fence = f"{EXCHANGE}/{uuid.uuid4().hex}"
        self.folder.write(f"{fence}/{FENCE_POST}", [FENCE_POST.encode()], durable=False)
        return replace(self, folder=self.folder.fenced(fence))

    def remove_fence(self) -> None:
        """End the writes of all who were given this store."""
        assert self.folder is not None and self.folder.fence is not None
        self.folder.remove(self.folder.fence)

    def save(self, name: str, arrays: Mapping[str, Array]) -> ArraySet:
        """Put arrays in the store, where they outlive this process. Without a folder, they last only for this run."""
        if self.folder is None:
            return self.save_temporary(arrays, "kept")
        saved = ZarrArrays.write(self.folder, self.prefix + name, arrays, self.arena)
        if self.exchange is None and self.arena.roomy():
            saved.held = dict(arrays)
        return saved

    def save_temporary(self, arrays: Mapping[str, Array], group: str = "temporary") -> ArraySet:
        """Put arrays where later tasks of this run find them: in memory if there is room, and else on a disk.

        On a cluster they go into a file. `discard_temporary` deletes those of the default `group`.
        """
        if self.keeps_temporaries and (self.exchange is not None or not self.arena.roomy()):
            return self.file_temporary(arrays)
        if self.exchange is not None:
            return ExchangedArrays.write(self.exchange, self._new_exchange_name(group), arrays, self.arena)
        if self.arena.roomy():
            return ArraySet(laid_out(arrays), self.arena, dict(arrays))
        return SpilledArrays.of(arrays, self.arena)

    def file_temporary(self, arrays: Mapping[str, Array]) -> FiledArrays:
        """Write arrays into the ledger's folder, where a later run finds them. The file is not synced."""
        assert self.folder is not None
        return ExchangedArrays.write(self.folder, self._new_ledger_name(), arrays, self.arena)

    def place_for(self, name: str | None) -> tuple[Folder, str]:
        """On a cluster, the folder and the path for arrays that workers are to write.

        They are those that `save` would use for `name`, or that `save_temporary` would use if `name` is None.
        """
        assert self.exchange is not None
        if self.folder is not None and name is not None:
            return self.folder, self.prefix + name
        if self.folder is not None and self.keeps_temporaries:
            return self.folder, self._new_ledger_name()
        group = "temporary" if name is None else "kept"
        return self.exchange, self._new_exchange_name(group)

    def discard_temporary(self) -> None:
        """Delete the temporaries that workers have handed to each other under this prefix."""
        if self.exchange is not None:
            self.exchange.remove(f"{EXCHANGE}/{self.prefix}temporary")

    def read(self, stage: str, kind: type[Manifest]) -> Manifest | None:
        """A stage's manifest, if the stage is finished."""
        folder = self.folder
        path = self._manifest(stage)
        if folder is None:
            return None
        try:
            attributes = json.loads(folder.read(path))["attributes"]
            manifest = attributes["schurwalk"]
            version = manifest.get("format_version", FORMAT_VERSION)
            is_newer = version > FORMAT_VERSION
            is_intact = attributes.get("checksum") == digest(manifest)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise damaged(folder, path, "is not a manifest") from None
        if is_newer:
            raise InputError(
                f"{folder.location}/{path} has format version {version}, and this schurwalk reads up to "
                f"version {FORMAT_VERSION}. Upgrade schurwalk."
            )
        if not is_intact:
            raise damaged(folder, path, "does not match its checksum")
        return decode(kind, manifest, self.arena, folder)

    def commit(self, stage: str, manifest: Any) -> None:
        """Finish a stage: wait until its arrays are on the disk, and then write its manifest."""
        folder = self.folder
        if folder is not None:
            plain = encode(manifest)
            attributes = {"schurwalk": plain, "checksum": digest(plain)}
            folder.finish_syncs()
            folder.write(self._manifest(stage), [group_metadata(attributes)], durable=True)
            folder.sync_names(self.prefix + stage, f"{self.prefix}{stage}/..")

    def remove(self, stage: str) -> None:
        """Delete a stage. The manifest goes first, so that a half-removed stage does not look finished."""
        if self.folder is not None:
            self.folder.remove(self._manifest(stage))
            self.folder.remove(self.prefix + stage)

    def remove_all(self) -> None:
        """Delete all that is under the prefix, which must be that of a stage."""
        assert self.prefix or self.folder is None
        replace(self, prefix="").remove(self.prefix.rstrip("/"))

    def discard(self, sets: Iterable[ArraySet]) -> None:
        """Free the memory and delete the files of some array sets that nothing will read again."""
        for saved in sets:
            saved.held = {}
            if isinstance(saved, FiledArrays):
                saved.folder.remove(saved.name)

    def stages(self) -> list[str]:
        """The names of the stages in the folder, finished or not, with "input" first. Users' files are not listed."""
        names = self.folder.names(self.prefix) if self.folder else []
        return sorted(filter(is_stage, names), key=lambda name: (name != "input", name))

    def root(self) -> Identity:
        """Read the root's manifest, which says what the store was made from. Raises `InputError` if there is none."""
        folder = self.folder
        assert folder is not None
        if not folder.names():
            raise InputError(f"{folder.location}: no such store")
        if not is_store(folder):
            raise InputError(f"{folder.location} is not a schurwalk store: it has no {METADATA} of ours")
        manifest = self.read("", Identity)
        if manifest is None:
            raise damaged(folder, METADATA, "is missing")
        return manifest

    def refuse_strangers(self) -> None:
        """Raise an error if the folder is neither a store nor empty, so that we never write among someone's files."""
        folder = self.folder
        assert folder is not None
        names = [
            name for name in folder.names() if not (is_lock(name) or is_leaving(name) or name.endswith(UNFINISHED))
        ]
        if names and not is_store(folder):
            raise InputError(
                f"{folder.location} is not a schurwalk store (it has no {METADATA} of ours) and is not empty: "
                f"it holds {names[0]}. Choose another folder."
            )

    def reset(self, identity: Identity) -> None:
        """Delete all stages, and begin a store with a new `identity`."""
        for stage in self.stages():
            if stage != EXCHANGE:
                self.remove(stage)
        self.commit("", identity)

    def _new_exchange_name(self, group: str) -> str:
        return f"{EXCHANGE}/{self.prefix}{group}/{uuid.uuid4().hex}"

    def _new_ledger_name(self) -> str:
        return f"{self.prefix}{UNFINISHED_STAGE}/kept/{uuid.uuid4().hex}"

    def _manifest(self, stage: str) -> str:
        """The path of a stage's manifest. The stage "" is the prefix itself."""
        return f"{self.prefix}{stage}/{METADATA}".replace("//", "/").lstrip("/")
