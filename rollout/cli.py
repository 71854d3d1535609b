"""The `rollout` command."""

import logging
import signal
import sys

from environments.text_files import InputError
from rollout.errors import ConfigError, RunError

USAGE = """\
usage: rollout train [OVERRIDE ...]

Trains a model with GRPO. With no override, it runs the quickstart.

  rollout train train.steps=10 run.dir=runs/first
  rollout train model=Qwen/Qwen3-4B env=my_env.py cluster=split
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
        if job != "train":
            raise ConfigError(f"unknown command {job!r}\n\n{USAGE}")
        _train(arguments)
    except (ConfigError, InputError, RunError) as error:
        print(f"rollout: error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except KeyboardInterrupt:
        print("rollout: interrupted", file=sys.stderr)
        sys.exit(130)


def _train(arguments: list[str]) -> None:
    # Imported late, so that help and config errors need not wait for Ray and torch.
    from actors.cluster import prepare_process
    from rollout.compose import for_each_config
    from rollout.config import Config
    from rollout.progress import log_to_console

    def run(config: Config) -> None:
        prepare_process(config.cluster)
        from rollout.training import run_training

        run_training(config)

    log_to_console(logging.INFO)
    for_each_config(arguments, run)
