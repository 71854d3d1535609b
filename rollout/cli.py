"""The `rollout` command."""

import logging
import pkgutil
import signal
import sys

from environments.text_files import InputError
from rollout.errors import ConfigError, RunError

JOBS = {
    "train": "rollout.training:Training",
    "process": "rollout.processing:Processing",
    "evaluate": "rollout.evaluating:Evaluating",
    "serve": "rollout.serving:Serving",
}
USAGE = """\
usage: rollout JOB [OVERRIDE ...]

  train      Train a model with GRPO. With no override, it runs the quickstart.
  process    Write scored groups, and the good conversations as SFT data.
  evaluate   Play the held-out tasks, and report success and pass@k.
  serve      Send scored groups to an Atropos run-api.
  view       Browse runs in a local web page: rollout view RUN_DIR [RUN_DIR ...]

  rollout train train.steps=10 run.dir=runs/first
  rollout train model=Qwen/Qwen3-4B env=my_env.py cluster=split
  rollout evaluate env=my_env.py engine=openai engine.base_url=URL engine.model=NAME
  rollout train --cfg job      print the config and run nothing
  rollout train --help         list the config groups
"""


def main() -> None:
    job, *arguments = sys.argv[1:] or ["--help"]
    if job in ("-h", "--help"):
        print(USAGE, end="")
        return
    # `ray job stop` sends SIGTERM, which must clean up just as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if job == "view":
            return pkgutil.resolve_name("rollout.viewer.command:view")(arguments)
        if job not in JOBS:
            raise ConfigError(f"unknown command {job!r}\n\n{USAGE}")
        _run(job, arguments)
    except (ConfigError, InputError, RunError) as error:
        print(f"rollout: error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except KeyboardInterrupt:
        print("rollout: interrupted", file=sys.stderr)
        sys.exit(130)


def _run(job: str, arguments: list[str]) -> None:
    # Imported late, so that help and config errors need not wait for Ray and torch.
    from actors.cluster import prepare_process
    from actors.node import collect_garbage_less_often
    from rollout.compose import for_each_config
    from rollout.config import Config
    from rollout.progress import log_to_console

    def run(config: Config) -> None:
        prepare_process(config.cluster)
        pkgutil.resolve_name(JOBS[job]).run(config)

    collect_garbage_less_often()
    log_to_console(logging.INFO)
    for_each_config(arguments, run)
