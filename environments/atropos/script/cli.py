"""The command line of an environment's file."""

import asyncio
import logging
import random
import signal
import sys
import threading
import traceback
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import wandb
import yaml

from environments.atropos.run_api import RunApiError
from environments.atropos.script.evaluate import CONFIG, samples_path, set_aside_results
from environments.atropos.script.process import Processing, output_path
from environments.atropos.script.progress import Progress, RunFailed
from environments.atropos.script.settings import Settings, read_settings
from environments.atropos.uncalled_hooks import uncalled_in_script, uncalled_warning
from environments.data.redaction import blank, secrets_in
from environments.data.text_files import InputError
from environments.episode import workspaces

logger = logging.getLogger(__name__)

USAGE = """\
usage: python {script} COMMAND [--config FILE.yaml] [--env.FIELD VALUE] [--openai.FIELD VALUE]

  serve      feed groups to an Atropos run-api
  process    write groups to a JSON Lines file, with an HTML view
  evaluate   score the model on held-out tasks

Flags beat the YAML file, which beats config_init(). Lists and mappings are written as JSON.
COMMAND --help lists every field, with the value that it would have."""


def main(env_class: Any, arguments: Sequence[str]) -> int:
    """Gives the exit status: 2 for a wrong setting, 1 for a failed run."""
    script, secrets = Path(sys.argv[0]).name, list[str]()
    command, *flags = arguments or [""]
    usage = USAGE.format(script=script)
    try:
        if command in ("-h", "--help"):
            print(usage)
            return 0
        if command not in _COMMANDS:
            raise InputError(f"the first word must be serve, process or evaluate\n\n{usage}")
        given = [flag for flag in flags if flag not in ("-h", "--help")]
        settings = read_settings(env_class, command, given)
        if given != flags:
            print(f"{usage}\n\n{_as_yaml(settings)}", end="")
            return 0
        secrets += secrets_in(settings.values())
        with _console_log(secrets), _ending_cleanly():
            if warning := uncalled_warning(env_class, uncalled_in_script(command), f"`{command}`"):
                logger.warning(warning)
            _COMMANDS[command](env_class, settings)
        return 0
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except (InputError, RunFailed, RunApiError) as error:
        status, message = 2 if isinstance(error, InputError) else 1, f"error: {error}"
    except Exception as error:
        status, message = 1, f"failed\n{traceback.format_exc().rstrip()}"
        if isinstance(error, ModuleNotFoundError) and error.name in _MOVED:
            message += "\nImport tools.terminal_tool's functions from environments.tool_context."
    print(f"{script}: {blank(message, secrets)}", file=sys.stderr)
    return status


def _serve(env_class: Any, settings: Settings) -> None:
    asyncio.run(_build(env_class, settings).env_manager())


def _process(env_class: Any, settings: Settings) -> None:
    path = output_path(settings.env.data_path_to_save_groups)
    settings.env.data_path_to_save_groups = str(path)

    async def process(env: Any) -> None:
        progress.begin()
        if await Processing(env, path).run():
            progress.finish()

    with Progress(path, settings.public_values()) as progress:
        _keep_split(settings, progress)
        env = _build(env_class, settings, progress.seed)
        env.process_mode = True
        _run(env, process)


def _evaluate(env_class: Any, settings: Settings) -> None:
    async def evaluate(env: Any) -> None:
        if progress:
            if not progress.resumed:
                set_aside_results(progress.output.parent)
            progress.begin()
            progress.output.with_name(CONFIG).write_text(saved_config)
            env.resumes_evaluation = progress.resumed
        await env.evaluate()
        if env.config.use_wandb:
            await env.wandb_log({})

    path, saved_config = samples_path(settings.env), _as_yaml(settings)
    with ExitStack() as stack:
        progress = stack.enter_context(Progress(path, settings.public_values())) if path else None
        _keep_split(settings, progress)
        env = _build(env_class, settings, progress.seed if progress else None)
        _run(env, evaluate)
        _judge_evaluation(env.last_evaluation, progress)


def _keep_split(settings: Settings, progress: Progress | None) -> None:
    if progress and progress.began_by_name and hasattr(settings.env, "held_out_by"):
        settings.env.held_out_by = "name"


def _judge_evaluation(metrics: dict[str, float] | None, progress: Progress | None) -> None:
    """`metrics` is None after an environment's own `evaluate`."""
    if metrics == {}:
        raise InputError("there is nothing to evaluate: eval_items() gave no items")
    if metrics and not metrics["eval/episodes"]:
        raise RunFailed("every episode was lost, so there is no score")
    if metrics and metrics["eval/lost"]:
        again = " The same command reruns them." if progress else ""
        logger.warning(
            "%d episodes were lost, and are not in the score.%s", metrics["eval/lost"], again
        )
    elif progress:
        progress.finish()


_COMMANDS = {"serve": _serve, "process": _process, "evaluate": _evaluate}
_MOVED = ("tools", "tools.terminal_tool")


def _build(env_class: Any, settings: Settings, seed: int | None = None) -> Any:
    if seed is not None:  # So that a resumed run shuffles, splits and draws as before.
        random.seed(seed)
        np.random.seed(seed)
    return env_class(
        config=settings.env,
        server_configs=settings.servers,
        slurm=settings.slurm,
        testing=settings.testing,
    )


def _run(env: Any, job: Callable[[Any], Awaitable[None]]) -> None:
    async def run() -> None:
        await env.set_up_script(server_must_listen=True)
        await env.setup_wandb()
        await job(env)

    asyncio.run(run())


def _as_yaml(settings: Settings) -> str:
    return yaml.safe_dump(settings.public_values(), sort_keys=False)


@contextmanager
def _console_log(secrets: Sequence[str]) -> Iterator[None]:
    class Formatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return blank(super().format(record), secrets)

    root, ours = logging.getLogger(), logging.getLogger("environments")
    level, handler = ours.level, logging.StreamHandler()
    handler.setFormatter(Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    # Atropos turns its own debug lines on, and they hold whole items and checkpoints.
    handler.addFilter(lambda r: r.levelno >= logging.WARNING or not r.name.startswith("atroposlib"))
    if not any(type(other) is logging.StreamHandler for other in root.handlers):
        root.addHandler(handler)
    ours.setLevel(logging.INFO)
    try:
        yield
    finally:
        root.removeHandler(handler)
        ours.setLevel(level)


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """SIGTERM does what Ctrl-C does. No sandbox or wandb run outlasts the command."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number, handler in (
                (signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT)),
                (signal.SIGINT, signal.default_int_handler),
            ):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        stack.callback(wandb.finish)
        stack.callback(workspaces.close_all)
        yield
