"""One company's run.

The policy changes its database only through yc-bench's own commands, and not at all once the run
has ended.
"""

import json
import shlex
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from environments.benchmarks.yc_bench.package import package
from sandboxes.interface import SandboxError
from sandboxes.temporary import temporary_folder

_GROUPS = {"company", "employee", "market", "task", "finance", "report", "scratchpad", "--help"}


@dataclass(frozen=True)
class Run:
    preset: str
    seed: int
    horizon_years: int
    company_name: str
    start_date: str

    @property
    def name(self) -> str:
        return f"{self.preset}_seed{self.seed}"


class Simulation:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.ending: str | None = None
        """`bankruptcy` or `horizon_end`, once there is one."""
        self._folder = temporary_folder("simulation")
        self._database = Path(self._folder.name, "run.db")
        self._commands = 0
        options = [f"--seed={run.seed}", f"--horizon-years={run.horizon_years}"]
        options += [f"--start-date={run.start_date}", f"--company-name={run.company_name}"]
        self._own("sim", "init", *options)

    def command(self, line: str) -> dict[str, Any]:
        """Runs what the policy typed, if it is a move of the game."""
        try:
            program, *arguments = shlex.split(line) or [""]
        except ValueError as error:
            return {"error": f"The command cannot be read: {error}."}
        if program != "yc-bench":
            return {"error": "This is not a shell. Give one command that starts with yc-bench."}
        if not (arguments[:2] == ["sim", "resume"] or _GROUPS.intersection(arguments[:1])):
            return {"error": f"Use `sim resume`, or one of: {', '.join(sorted(_GROUPS))}."}
        if self.ending:
            return {"error": f"The run has ended: {self.ending}. Reply without a tool call."}
        return self._send(arguments)

    def finish(self) -> dict[str, Any]:
        """A company that the policy left early runs on without it, until the run ends."""
        when_stopped, unfinished = self._own("company", "status"), self.ending is None
        while self.ending is None:
            self._own("sim", "resume")
        at_end = self._own("company", "status")
        return {
            "terminal_reason": self.ending,
            "unfinished": unfinished,
            "final_funds_cents": at_end["funds_cents"],
            "ended_at": at_end["sim_time"],
            "funds_cents_when_stopped": when_stopped["funds_cents"],
            "stopped_at": when_stopped["sim_time"],
        }

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        partial = shutil.copy(self._database, folder / f".{uuid.uuid4().hex}")
        Path(partial).replace(folder / f"{self.run.name}.db")

    def close(self) -> None:
        self._folder.cleanup()

    def _own(self, *arguments: str) -> dict[str, Any]:
        answer = self._send(list(arguments))
        if answer["exit_code"]:
            raise SandboxError(f"yc-bench {shlex.join(arguments)} failed: {answer['output']}")
        return answer["output"]

    def _send(self, arguments: list[str]) -> dict[str, Any]:
        self._commands += 1
        answer = package().ask(
            arguments=arguments,
            database=str(self._database),
            preset=self.run.preset,
            id_seed=f"{self.run.name}/{self._commands}",
        )
        if answer.pop("broken"):
            raise SandboxError(f"yc-bench cannot use its database: {answer['output']}")
        with suppress(ValueError):
            answer["output"] = json.loads(answer["output"])
        if arguments[0] == "sim" and isinstance(answer["output"], dict):
            self.ending = answer["output"].get("terminal_reason")
        return answer
