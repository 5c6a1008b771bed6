"""What can be asked of a graph, one file each: its keys in a workflow, its method, and its output.

It may import `session` and the layers below it.
"""

from .base import Task
from .resistances import ResistancesTask
from .schur import SchurTask
from .solve import SolveTask

# By the key that names them in a workflow.
TASKS: dict[str, type[Task]] = {
    "solve": SolveTask,
    "resistances": ResistancesTask,
    "schur": SchurTask,
}
