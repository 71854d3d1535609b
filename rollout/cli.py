"""The `rollout` command."""

import argparse
import io
import logging
import pkgutil
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from actors.memory.hardware import described
from environments.data.text_files import InputError
from rollout.errors import ConfigError, RunError, Terminated

if TYPE_CHECKING:
    from rollout.config.schema import Config

JOBS = {
    "train": "rollout.jobs.train:Training",
    "sft": "rollout.jobs.sft:FineTuning",
    "process": "rollout.jobs.process:Processing",
    "evaluate": "rollout.jobs.evaluate:Evaluating",
    "serve": "rollout.jobs.serve:Serving",
}
USAGE = """\
usage: rollout JOB [OVERRIDE ...]

  train      Train a model with GRPO. With no override, it runs the quickstart.
  sft        Train a model on conversations: a file, a hub name, or a `process` run.
  process    Write scored groups, and the good conversations as SFT data.
  evaluate   Run the held-out tasks, and report success and pass@k.
  serve      Send scored groups to an Atropos run-api.
  episode    Run one episode in this process, and print it with its reward's parts.
             --reply TEXT and --run COMMAND stand for the model. --task NAME picks the task.
  export     Write a checkpoint's model for vllm serve: rollout export RUN_DIR OUT_DIR
  view       Browse runs in a local web page: rollout view RUN_DIR [RUN_DIR ...]
  doctor     Check this machine or a cluster for a run: rollout doctor [JOB] [OVERRIDE ...]
             --gpus 1x24 plans its memory for other GPUs. 4x8x80 is 4 nodes with 8 of 80 GB.

  rollout train train.steps=10 run.dir=runs/first
  rollout train model=Qwen/Qwen3-4B train.lora_rank=32 env=data.jsonl reward=exact
  rollout sft model=Qwen/Qwen3-4B sft.data=chats.jsonl sft.epochs=2
  rollout episode env=data.jsonl reward=my_reward.py:score --reply 42
  rollout train experiment=qwen3_4b_lora env=my_env.py cluster=split
  rollout evaluate env=my_env.py engine=openai engine.base_url=URL engine.model=NAME
  rollout train --cfg job                 check and print the config, and run nothing
  rollout train --multirun run.seed=0,1   run once for each value, each in a folder of its own
  rollout train --config-dir mine         also look for config groups in mine/
  rollout train --help                    list the config groups
"""


def main() -> None:
    job, *arguments = sys.argv[1:] or ["--help"]
    if job in ("-h", "--help"):
        print(USAGE, end="")
        return
    _stop_on_signals()
    try:
        if job == "view":
            return pkgutil.resolve_name("rollout.viewer.command:view")(arguments)
        if job == "export":
            start_process()
            return pkgutil.resolve_name("rollout.jobs.export:export")(arguments)
        if job == "doctor":
            return _doctor(arguments)
        if job == "episode":
            return _episode(arguments)
        if job not in JOBS:
            raise ConfigError(f"unknown command {job!r}\n\n{USAGE}")
        arguments = with_defaults_of(job, arguments)
        _for_each_config(arguments, lambda config: pkgutil.resolve_name(JOBS[job]).run(config), job)
    except (ConfigError, InputError, RunError) as error:
        print(f"rollout: error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except Terminated as stop:
        print(f"rollout: {stop}. The same command resumes the run.", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)
    except KeyboardInterrupt:
        print("rollout: interrupted", file=sys.stderr)
        sys.exit(130)


def _doctor(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("rollout doctor", add_help=False, allow_abbrev=False)
    parser.add_argument("--gpus", metavar="GPUSxGB")
    options, arguments = parser.parse_known_args(arguments)
    try:
        machines = None if options.gpus is None else described(options.gpus)
    except ValueError as error:
        raise ConfigError(f"--gpus: {error}") from None
    named = arguments.pop(0) if arguments and arguments[0] in JOBS else None

    def examine(config: "Config") -> None:
        # An external server cannot be trained.
        name = named or ("evaluate" if config.engine.is_outside else "train")
        doctor, job = map(pkgutil.resolve_name, ("rollout.jobs.doctor", JOBS[name]))
        if machines:
            return doctor.examine_plan(config, job, machines)
        doctor.examine(config, job)

    _for_each_config(with_defaults_of(named, arguments), examine)


def _episode(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("rollout episode", add_help=False, allow_abbrev=False)
    parser.add_argument("--reply", metavar="TEXT")
    parser.add_argument("--run", metavar="COMMAND", action="append", default=[])
    parser.add_argument("--task", metavar="NAME")
    options, rest = parser.parse_known_args(arguments)
    run = "rollout.jobs.episode:run_episode"
    _for_each_config(rest, lambda config: pkgutil.resolve_name(run)(config, options))


def _for_each_config(
    arguments: list[str], work: Callable[["Config"], object], job: str | None = None
) -> None:
    from rollout.config.compose import for_each_config

    def run(config: "Config") -> None:
        with prepared_for(config, job):
            work(config)

    def check(config: "Config") -> None:
        with prepared_for(config):
            pkgutil.resolve_name("rollout.preflight.env_config:env_sources")(config, trains=False)

    start_process()
    for_each_config(arguments, run, check)


def with_defaults_of(job: str | None, arguments: list[str]) -> list[str]:
    """The default experiment is for RL, so `sft` has its own."""
    has_own = any(each.startswith(("experiment=", "--config-name", "-cn")) for each in arguments)
    return ["experiment=sft", *arguments] if job == "sft" and not has_own else arguments


def start_process() -> None:
    # Imports are late throughout, so that help and config errors need not wait for Ray and torch.
    from actors.worker_process import collect_garbage_as_the_heap_grows
    from rollout.reporting.progress import log_to_console

    if isinstance(sys.stdout, io.TextIOWrapper):  # Users' text may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    _stop_on_signals()
    collect_garbage_as_the_heap_grows()
    log_to_console(logging.INFO)


@contextmanager
def prepared_for(config: "Config", job: str | None = None) -> Iterator[None]:
    """With a job, the imports of its actors begin too."""
    from actors.cluster.connect import prepare_process
    from actors.requirements import add_requirements
    from environments.atropos.late_torch import import_base_env
    from rollout.jobs.head_start import head_start_for

    add_requirements(config.run.requirements)  # Before the packages that it replaces are imported.
    prepare_process(config.cluster)
    with head_start_for(job, config) if job else nullcontext():
        import_base_env()  # Before any other module can bring torch with it.
        yield


def _stop_on_signals() -> None:
    # `ray job stop` sends SIGTERM, which must clean up just as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
