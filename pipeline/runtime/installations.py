"""Whether a cluster's scheduler and workers run the same schurwalk as this process.

Tasks travel as pickles, which name our functions and do not hold them. With other code behind those names, a worker
fails in a way that tells nothing, or computes something else. Clones of different commits have the same version
number, so it is the sources that are compared.
"""

import hashlib
import pkgutil
from pathlib import Path
from typing import Any

from .. import stages
from ..errors import InputError, some_of


def _hash_of_sources() -> str:
    """A hash of all our code. It is the same for a clone and for a wheel that was built from it, on any system."""
    package = Path(__file__).parents[1]
    kernels = Path(stages.__file__).parent
    # In a wheel the kernels lie inside the package, and in a clone beside it.
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    files |= {f"stages/{path.relative_to(kernels).as_posix()}": path for path in kernels.rglob("*.py")}
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        # Editors and file managers leave hidden files that end in .py.
        if path.stem.isidentifier():
            digest.update(name.encode())
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# This is computed on import, so it describes the code that a worker has loaded, even after an upgrade on its disk.
SOURCES = _hash_of_sources()
# Only the standard library is needed to look this name up, so any process can be asked.
_SOURCES_NAME = f"{__name__}:SOURCES"
_SCHEDULER = "the scheduler"


class Installations:
    """Checks that the scheduler and the workers of a cluster have this process's schurwalk. Each is asked once."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()

    def check(self) -> None:
        """Raise an error that names the processes whose schurwalk is missing or differs."""
        answers = self._ask_scheduler() | self._ask_new_workers()
        missing = [name for name, answer in answers.items() if _lacks_schurwalk(answer)]
        different = [name for name, answer in answers.items() if name not in missing and answer != SOURCES]
        faults = []
        if missing:
            faults.append(f"schurwalk is not installed on {some_of(missing)}.")
        if different:
            faults.append(f"schurwalk differs from this process's on {some_of(different)}.")
        if faults:
            raise InputError(
                f"{' '.join(faults)} Install the same wheel or commit here, on the scheduler and on every worker, "
                "and restart them."
            )
        self._checked.update(answers)

    def _ask_scheduler(self) -> dict[str, Any]:
        """The scheduler's `SOURCES`, or its error, under its name. Nothing if it has been checked."""
        if _SCHEDULER in self._checked:
            return {}
        try:
            return {_SCHEDULER: self._client.run_on_scheduler(pkgutil.resolve_name, _SOURCES_NAME)}
        except (ImportError, AttributeError) as error:
            return {_SCHEDULER: error}

    def _ask_new_workers(self) -> dict[str, Any]:
        """The `SOURCES` or the error of each worker that has not been checked, by its address."""
        new = [address for address in sorted(self._client.nthreads()) if address not in self._checked]
        if not new:
            return {}
        answers = self._client.run(pkgutil.resolve_name, _SOURCES_NAME, workers=new, on_error="return")
        # A worker that cannot be reached is lost, which Dask deals with.
        return {address: answer for address, answer in sorted(answers.items()) if not isinstance(answer, OSError)}


def _lacks_schurwalk(answer: Any) -> bool:
    return isinstance(answer, ModuleNotFoundError) and answer.name == "schurwalk"
