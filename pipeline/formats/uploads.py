"""Outputs at a URL: they are made in a local folder, where they resume, and uploaded once they are whole."""

import contextlib
import getpass
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, writing
from ..store.chunks import METADATA
from ..store.folders import UNFINISHED, RemoteFolder, is_url
from ..store.manifests import digest
from .paths import files_in


@contextlib.contextmanager
def staged(out: str, scratch: str | None) -> Iterator[str]:
    """The local path to write in the place of `out`. Whatever appears beside it goes along."""
    if not is_url(out):
        yield out
        return
    parent, _, name = out.rstrip("/").rpartition("/")
    target = RemoteFolder(parent)
    folder = Path(scratch or tempfile.gettempdir(), f"schurwalk-{digest([getpass.getuser(), out])}")
    if target.names(name) and not (name.lower().endswith(".zarr") and _holds_array(target, name)):
        raise InputError(f"{out} is a folder that holds something else; it is not replaced")
    target.write(probe := f".{name}{UNFINISHED}", [b""], durable=False)
    target.drop(probe)
    with writing(folder):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and folder.lstat().st_uid != os.getuid():
        raise InputError(f"{folder} is another user's; set scratch")
    yield str(folder / name)
    if (folder / name).is_dir():
        target.drop(f"{name}/{METADATA}")
        target.remove(name)
    # What makes the result one comes last.
    for file in sorted(files_in(str(folder)), key=lambda file: file in (name, f"{name}/{METADATA}")):
        with open(folder / file, "rb") as source:
            target.write(file, iter(lambda: source.read(1 << 23), b""), durable=True)
    shutil.rmtree(folder, ignore_errors=True)


def _holds_array(folder: RemoteFolder, name: str) -> bool:
    """Or the chunks of one whose upload was cut short."""
    names = folder.names(name)
    if METADATA in names:
        return b'"chunk_grid"' in folder.read(f"{name}/{METADATA}")
    return ".zarray" in names or all(key == "c" or key.startswith("c.") for key in names)
