"""The policy's one tool, and the reward's. They run beside the sandbox pool, as databases do."""

import json
from pathlib import Path
from typing import Annotated, Any

from environments.benchmarks.yc_bench.simulation import Run, Simulation
from environments.tool_context import ToolContext
from environments.tools import register_tool

RUN_FILE = "run.json"
"""In the sandbox, which the policy has no tool to reach. It names the episode's run."""

_simulations: dict[str, Simulation] = {}


def register() -> None:
    # In no toolset, so that no other environment offers them.
    register_tool(run_command, toolset="")
    register_tool(finish_yc_bench, toolset="")


def run_command(
    ctx: ToolContext, command: Annotated[str, "Such as: yc-bench company status"]
) -> dict[str, Any]:
    """Run one yc-bench command and return its JSON output."""
    return _simulation(ctx).command(command)


def finish_yc_bench(ctx: ToolContext, db_dir: str | None = None) -> dict[str, Any]:
    simulation = _simulation(ctx)
    try:
        outcome = simulation.finish()
        if db_dir:
            simulation.save(Path(db_dir).expanduser())
        return outcome
    finally:
        _simulations.pop(ctx.task_id).close()


def _simulation(ctx: ToolContext) -> Simulation:
    if ctx.task_id not in _simulations:
        run = Run(**json.loads(ctx.read_text(RUN_FILE) or ""))
        _simulations[ctx.task_id] = Simulation(run)
    return _simulations[ctx.task_id]
