"""OpenThoughts-TBLite: 100 tasks in Terminal-Bench 2's form, which take less time."""

from environments.benchmarks.terminalbench_2.terminalbench2_env import (
    TerminalBench2EvalConfig,
    TerminalBench2EvalEnv,
)


class TBLiteEvalConfig(TerminalBench2EvalConfig):
    dataset_name: str | None = "NousResearch/openthoughts-tblite"


class TBLiteEvalEnv(TerminalBench2EvalEnv):
    name = "openthoughts-tblite"
    env_config_cls = TBLiteEvalConfig
    default_task_timeout = 1200


if __name__ == "__main__":
    TBLiteEvalEnv.cli()
