"""Solve graph Laplacian and SDDM systems, on graphs larger than memory.

The public surface is `__all__`, the command line and the workflow keys. Submodules other than `gallery` are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .doubts import SchurwalkWarning
from .errors import InputError, SchurwalkError

if TYPE_CHECKING:
    from . import gallery
    from .api import conductivity, factorize, open_chain, raster, schur_complement, solve, sparsify
    from .chain import Chain
    from .solver.results import SolveResult
    from .workflow.execution import circuitscape, run

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "InputError",
    "SchurwalkError",
    "SchurwalkWarning",
    "SolveResult",
    "circuitscape",
    "conductivity",
    "factorize",
    "gallery",
    "open_chain",
    "raster",
    "run",
    "schur_complement",
    "solve",
    "sparsify",
]

# Imported on first use, so that `schurwalk --help` need not wait for numba.
_HOMES = {"Chain": "chain", "SolveResult": "solver.results", "run": "workflow.execution", "gallery": "gallery"}
_HOMES["circuitscape"] = _HOMES["run"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'schurwalk' has no attribute {name!r}")
    module = importlib.import_module(f".{_HOMES.get(name, 'api')}", __name__)
    return module if name == "gallery" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
