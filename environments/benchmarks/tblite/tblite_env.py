"""OpenThoughts-TBLite: 100 tasks in Terminal-Bench 2's form, which take less time."""

from pydantic import PositiveFloat

from environments.benchmarks.terminalbench_2.terminalbench2_env import (
    TerminalBench2EvalConfig,
    TerminalBench2EvalEnv,
)


class TBLiteEvalConfig(TerminalBench2EvalConfig):
    dataset_name: str | None = "NousResearch/openthoughts-tblite"
    task_timeout: PositiveFloat | None = 1200


class TBLiteEvalEnv(TerminalBench2EvalEnv):
    name = "openthoughts-tblite"
    env_config_cls = TBLiteEvalConfig


if __name__ == "__main__":
    TBLiteEvalEnv.cli()
