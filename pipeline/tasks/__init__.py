"""The tasks of a workflow. Each has a file with its keys, its method and its output, and the other files help those.

It may import `session` and the layers below it.
"""

from .base import Task
from .circuitscape import CircuitscapeTask
from .conductivity import ConductivityTask
from .currents import CurrentsTask
from .eigenvectors import EigenvectorsTask
from .logdet import LogdetTask
from .resistances import ResistancesTask
from .sample import SampleTask
from .schur import SchurTask
from .solve import SolveTask
from .sparsify import SparsifyTask
from .variances import VariancesTask

# By the key that names them in a workflow.
TASKS: dict[str, type[Task | CircuitscapeTask]] = {
    "solve": SolveTask,
    "resistances": ResistancesTask,
    "currents": CurrentsTask,
    "conductivity": ConductivityTask,
    "schur": SchurTask,
    "eigenvectors": EigenvectorsTask,
    "logdet": LogdetTask,
    "sample": SampleTask,
    "variances": VariancesTask,
    "sparsify": SparsifyTask,
    "circuitscape": CircuitscapeTask,
}
