"""The file that marks an output as unfinished, and holds what a resumed run must share with it.

It is locked while a run writes that output, and removed when the output is complete.
"""

import fcntl
import json
import secrets
from pathlib import Path
from typing import Any, Self

from environments.data.text_files import InputError
from parsers.registry import AUTO, FALLBACK

_PARSER = "env.tool_call_parser"
# Settings that say how fast or how far a run goes, and not what its results mean.
_FREE_TO_CHANGE = {
    "data_dir_to_save_evals",
    "data_path_to_save_groups",
    "data_path_to_save_sft",
    "eval_attempts",
    "eval_concurrency",
    "max_concurrent_tasks",
    "max_eval_workers",
    "max_num_workers",
    "max_num_workers_per_node",
    "num_rollouts_per_group_for_logging",
    "num_rollouts_to_keep",
    "reward_isolation",
    "reward_processes",
    "reward_timeout",
    "sandbox_settings",
    "terminal_backend",
    "terminal_lifetime",
    "tool_pool_size",
    "total_steps",
    "use_wandb",
    "wandb_name",
}


def marker_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume")


class Progress:
    def __init__(self, output: Path, settings: dict[str, Any]) -> None:
        """`settings` has the shape of a YAML file, and no keys."""
        self.output, self._marker = output, marker_of(output)
        env = {f"env.{k}": v for k, v in settings["env"].items() if k not in _FREE_TO_CHANGE}
        models = sorted({server["model_name"] for server in settings["openai"]})
        self._settings = env | {"openai.model_name": models}
        self.seed = secrets.randbits(32)
        self.resumed = False
        self.began_by_name = False
        """The output is from before tasks were held out by content, and keeps its split."""

    def __enter__(self) -> Self:
        try:
            self._marker.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._marker.open("a+")
        except OSError as error:
            raise InputError(f"cannot write {self.output}: {error.strerror}") from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._read()
        except BaseException as error:
            self._file.close()
            if isinstance(error, BlockingIOError):
                raise InputError(f"another run is writing {self.output}") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if not (self._file.tell() and self._has_results()):
            self.finish()
        self._file.close()

    def begin(self) -> None:
        """From here on, the output is this run's."""
        if not self.resumed:
            self._file.truncate(0)
            self._file.write(json.dumps({"seed": self.seed, "settings": self._settings}))
            self._file.flush()

    def finish(self) -> None:
        self._marker.unlink(missing_ok=True)

    def _has_results(self) -> bool:
        return self.output.exists() and self.output.stat().st_size > 0

    def _read(self) -> None:
        self._file.seek(0)
        text = self._file.read()
        if not (text and self._has_results()):
            return
        way_out = f"To keep it as it is and start afresh, delete {self._marker}"
        try:
            saved = json.loads(text)
            self.seed, earlier = saved["seed"], saved["settings"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.output} cannot be resumed. {way_out}") from None
        if earlier.get(_PARSER) == FALLBACK and self._settings.get(_PARSER) == AUTO:
            del earlier[_PARSER]  # Each was the default in its time.
        for name in ("env.task_timeout", "env.test_timeout"):
            if self._settings.get(name) is None:
                earlier.pop(name, None)  # They once had defaults.
        # A marker from an older version lacks the settings that were added since.
        if changed := [
            name for name, value in self._settings.items() if earlier.get(name, value) != value
        ]:
            raise InputError(
                f"{self.output} is unfinished, and was begun with another {', '.join(changed)}. "
                f"To resume it, use the settings from then. {way_out}"
            )
        self.resumed, self.began_by_name = True, "env.held_out_by" not in earlier


class RunFailed(Exception):
    """The run could not give its results. Commands report it without a traceback."""
