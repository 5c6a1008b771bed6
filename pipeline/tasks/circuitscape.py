"""The task `circuitscape`. Its job names its own graph and outputs, so it stands in a workflow without a graph."""

from pathlib import Path
from typing import Any, ClassVar

from ..formats.writers import refuse_overwriting
from ..landscapes.job import CircuitscapeJob, Finished
from ..options import Options, PathText
from ..store.folders import replacing
from ..store.workspace import Workspace


class CircuitscapeTask(Options):
    inputs: ClassVar = ("job",)
    outputs: ClassVar[dict[str, tuple[str, ...]]] = {}

    job: PathText

    def run(self, store: str | None, chain_keys: dict[str, Any], workspace: Workspace, fresh: bool) -> Finished:
        with workspace.progress.stage("inputs"):
            job = CircuitscapeJob(self.job, store, chain_keys, workspace, fresh)
        log = job.settings.text("log_file")
        with workspace.progress.diverted(job.settings.on("suppress_messages")) as lines:
            finished = job.run()
        if log not in ("", "None"):
            refuse_overwriting(path := job.settings.output("log_file"), *job.settings.read)
            with replacing(Path(path)) as file:
                file.write("".join(f"{line}\n" for line in [*lines, finished.description]).encode())
        return finished
