"""`rollout.train`, `finetune`, `evaluate` and `process`.

A job runs in a process of its own, just as the command does. So the caller's event loop, random
state, signal handlers and Ray connection are left alone, and each call starts afresh.
"""

import os
from collections.abc import Sequence
from typing import Any

from rollout.api.launcher import launch
from rollout.api.request import build_request, build_sft_request
from rollout.storage.results import Run

Place = str | os.PathLike[str]


def train(
    model: Place | None = None,
    env: Any = None,
    reward: Any = None,
    overrides: Sequence[str] = (),
    *,
    eval_data: Any = None,
    run_dir: Place | None = None,
) -> Run:
    """Trains with GRPO, and returns when the run has ended.

    `env` is a data file, a hub name, a list of rows, a `datasets` object, an environment's class,
    or its file. `reward` is a name, a function, a list of them, or a mapping from them to weights
    or settings. `eval_data` is data as `env` takes it, or several such by name. `overrides` are
    those of the command line.

    Raises ConfigError for what cannot run as given, and RunError for a run that had to stop.
    """
    return Run(launch(build_request("train", model, env, reward, overrides, eval_data, run_dir)))


def finetune(  # Not `sft`: `rollout.sft` is the old name of a module, and still imports.
    model: Place | None = None,
    data: Any = None,
    overrides: Sequence[str] = (),
    *,
    eval_data: Any = None,
    run_dir: Place | None = None,
) -> Run:
    """Runs `rollout sft`, and returns a run that `train` and `evaluate` take as `model`.

    `data` and `eval_data` are each a file, a hub name, a list of rows, a `datasets` object, or
    the run that `process` returned.
    """
    return Run(launch(build_sft_request(model, data, overrides, eval_data, run_dir)))


def evaluate(
    model: Place | None = None,
    env: Any = None,
    reward: Any = None,
    overrides: Sequence[str] = (),
    *,
    eval_data: Any = None,
    run_dir: Place | None = None,
) -> Run:
    """Runs the evaluation tasks. It takes the same arguments as `train`."""
    return Run(launch(build_request("evaluate", model, env, reward, overrides, eval_data, run_dir)))


def process(
    model: Place | None = None,
    env: Any = None,
    reward: Any = None,
    overrides: Sequence[str] = (),
    *,
    run_dir: Place | None = None,
) -> Run:
    """Writes scored groups, and the good conversations as SFT data. It takes what `train` takes."""
    return Run(launch(build_request("process", model, env, reward, overrides, None, run_dir)))
