"""The task `circuitscape`. Its job names its own graph and outputs, so it stands in a workflow without a graph."""

from typing import Any, ClassVar

from ..doubts import accepting
from ..landscapes.job import CircuitscapeJob, Finished
from ..options import PathText, WarningOptions
from ..store.workspace import Workspace


class CircuitscapeTask(WarningOptions):
    """A Circuitscape `job`, which is the path of its .ini file."""

    inputs: ClassVar = ("job",)
    outputs: ClassVar[dict[str, tuple[str, ...]]] = {}

    job: PathText

    def run(self, store: str | None, chain_keys: dict[str, Any], workspace: Workspace, fresh: bool) -> Finished:
        """Read the job, run it, and write its files and its log."""
        with accepting(self.accept):
            with workspace.progress.stage("inputs"):
                job = CircuitscapeJob(self.job, store, chain_keys, workspace, fresh)
            with job.outputs.delivery as delivery, delivery.publishing():
                with workspace.progress.collecting(hide=job.settings.on("suppress_messages")) as lines:
                    finished = job.run()
                job.outputs.log([*lines, finished.description])
        return finished
