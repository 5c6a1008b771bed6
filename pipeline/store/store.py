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
    """Whether a folder is ours, if perhaps damaged, and not some other Zarr group."""
    for name in (METADATA, f"input/{METADATA}"):
        with contextlib.suppress(OSError):
            if holds_manifest(folder.read(name)):
                return True
    return False


@dataclass(frozen=True)
class Store:
    """Where tasks save arrays, and stages their manifests.

    Without a `folder` it remembers nothing, and every stage runs. `exchange` is a folder that workers in other
    processes see, if there are any. A store that `keeps_temporaries` puts those into its folder, for a `Ledger`.
    """

    arena: Arena
    folder: Folder | None = None
    exchange: Folder | None = None
    prefix: str = ""
    keeps_temporaries: bool = False

    @property
    def location(self) -> str | None:
        """Where it is, from any working directory."""
        if isinstance(self.folder, LocalFolder):
            return str(self.folder.root)
        return self.folder.location if self.folder else None

    def under(self, name: str) -> "Store":
        return replace(self, prefix=f"{self.prefix}{name}/")

    def with_new_fence(self) -> "Store":
        """The same for workers, who can write it until `remove_fence`, or until the folder's `EXCHANGE` is removed."""
        assert self.folder is not None
        fence = f"{EXCHANGE}/{uuid.uuid4().hex}"
        self.folder.write(f"{fence}/{FENCE_POST}", [FENCE_POST.encode()], durable=False)
        return replace(self, folder=self.folder.fenced(fence))

    def remove_fence(self) -> None:
        assert self.folder is not None and self.folder.fence is not None
        self.folder.remove(self.folder.fence)

    def save(self, name: str, arrays: Mapping[str, Array]) -> ArraySet:
        """Put arrays in the store, where they outlive this process."""
        if self.folder is None:
            return self.save_temporary(arrays, "kept")
        saved = ZarrArrays.write(self.folder, self.prefix + name, arrays, self.arena)
        if self.exchange is None and self.arena.roomy():
            saved.held = dict(arrays)
        return saved

    def save_temporary(self, arrays: Mapping[str, Array], group: str = "temporary") -> ArraySet:
        """Put arrays where later tasks of this run find them."""
        if self.keeps_temporaries and (self.exchange is not None or not self.arena.roomy()):
            return self.file_temporary(arrays)
        if self.exchange is not None:
            name = f"{EXCHANGE}/{self.prefix}{group}/{uuid.uuid4().hex}"
            return ExchangedArrays.write(self.exchange, name, arrays, self.arena)
        if self.arena.roomy():
            return ArraySet(laid_out(arrays), self.arena, dict(arrays))
        return SpilledArrays.of(arrays, self.arena)

    def file_temporary(self, arrays: Mapping[str, Array]) -> FiledArrays:
        """Put arrays where a later run finds them, though not after a power cut."""
        assert self.folder is not None
        name = f"{self.prefix}{UNFINISHED_STAGE}/kept/{uuid.uuid4().hex}"
        return ExchangedArrays.write(self.folder, name, arrays, self.arena)

    def place_for(self, name: str | None) -> tuple[Folder, str]:
        """On a cluster, where `save` would put arrays of some name, and `save_temporary` those without one."""
        assert self.exchange is not None
        if self.folder is not None and name is not None:
            return self.folder, self.prefix + name
        if self.folder is not None and self.keeps_temporaries:
            return self.folder, f"{self.prefix}{UNFINISHED_STAGE}/kept/{uuid.uuid4().hex}"
        group = "temporary" if name is None else "kept"
        return self.exchange, f"{EXCHANGE}/{self.prefix}{group}/{uuid.uuid4().hex}"

    def discard_temporary(self) -> None:
        if self.exchange is not None:
            self.exchange.remove(f"{EXCHANGE}/{self.prefix}temporary")

    def read(self, stage: str, kind: type[Manifest]) -> Manifest | None:
        """A stage's manifest, if the stage is finished."""
        folder, path = self.folder, self._manifest(stage)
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
        return decode(kind, manifest, self.arena, folder)

    def commit(self, stage: str, manifest: Any) -> None:
        folder = self.folder
        if folder is not None:
            plain = encode(manifest)
            attributes = {"schurwalk": plain, "checksum": digest(plain)}
            folder.finish_syncs()
            folder.write(self._manifest(stage), [group_metadata(attributes)], durable=True)
            folder.sync_names(self.prefix + stage, f"{self.prefix}{stage}/..")

    def remove(self, stage: str) -> None:
        """The manifest goes first, so that a half-removed stage does not look finished."""
        if self.folder is not None:
            self.folder.remove(self._manifest(stage))
            self.folder.remove(self.prefix + stage)

    def remove_all(self) -> None:
        """All that is under the prefix, which must be that of a stage."""
        assert self.prefix or self.folder is None
        replace(self, prefix="").remove(self.prefix.rstrip("/"))

    def discard(self, sets: Iterable[ArraySet]) -> None:
        for saved in sets:
            saved.held = {}
            if isinstance(saved, FiledArrays):
                saved.folder.remove(saved.name)

    def stages(self) -> list[str]:
        """Our subgroups, finished or not. Whatever else the folder holds is the user's."""
        names = self.folder.names(self.prefix) if self.folder else []
        return sorted(filter(is_stage, names), key=lambda name: (name != "input", name))

    def root(self) -> Identity:
        """What the store was made from."""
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
        """Never write into a folder that holds something else."""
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
        for stage in self.stages():
            if stage != EXCHANGE:
                self.remove(stage)
        self.commit("", identity)

    def _manifest(self, stage: str) -> str:
        return f"{self.prefix}{stage}/{METADATA}".replace("//", "/").lstrip("/")
