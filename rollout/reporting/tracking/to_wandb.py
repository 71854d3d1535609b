"""Sends a run's config, metrics and a few of its episodes to wandb."""

import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from environments.atropos.wandb_run import start_run
from environments.data.redaction import blank, secrets_in
from environments.transcripts.page import as_text
from rollout.config.schema import TrackingConfig
from rollout.errors import ConfigError
from rollout.reporting.tracking.track import Groups, Track, run_name
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)

TABLE_SECONDS = 300.0
"""The least time between two tables."""
TABLE_GROUPS = 4
TRANSCRIPT_CHARS = 20_000
COLUMNS = ["step", "group", "env", "reward", "tokens", "transcript"]


@contextmanager
def wandb_tracker(
    config: TrackingConfig, folder: RunFolder, values: Mapping[str, Any]
) -> Iterator[Track]:
    import wandb

    try:
        run = start_run(
            values,
            project=config.project,
            entity=config.entity,
            name=run_name(config, folder),
            id=folder.id,
            resume="allow",
            allow_val_change=True,
            mode=config.mode,
            dir=folder.path,
        )
    except wandb.Error as error:
        raise ConfigError(f"wandb: {error}. Log in, or set tracking.mode=offline") from error
    secrets, last_table = list(secrets_in(values)), -math.inf

    def track(metrics: Mapping[str, float], groups: Groups = ()) -> None:
        nonlocal last_table
        line: dict[str, Any] = dict(metrics)
        try:
            if groups and time.monotonic() - last_table >= TABLE_SECONDS:
                last_table = time.monotonic()
                rows = [[metrics["step"], *row] for row in _episodes(groups, secrets)]
                line["rollouts"] = wandb.Table(columns=list(COLUMNS), data=rows)
            run.log(line)
        except Exception as error:  # The run folder has it all.
            log.warning(f"wandb did not get step {metrics['step']}: {error}")

    exit_code = 1
    try:
        # Not wandb's own counter, which cannot go back to a checkpoint's step.
        run.define_metric("*", step_metric="step")
        yield track
        exit_code = 0
    finally:
        try:
            run.finish(exit_code)
        except Exception as error:
            log.warning(f"wandb could not finish its run: {error}")


def _episodes(groups: Groups, secrets: Sequence[str]) -> Iterator[list[Any]]:
    """The best and the worst of each of the first groups."""
    for group in groups[:TABLE_GROUPS]:
        marks, scores = group.get("group_overrides") or {}, group["scores"]
        ranked = sorted(range(len(scores)), key=lambda row: -scores[row])
        for row in dict.fromkeys(ranked[:1] + ranked[-1:]):
            messages = group["messages"][row] if group.get("messages") else None
            text = messages if isinstance(messages, str) else as_text(messages or [])
            names = (str(marks.get(key, "")) for key in ("group_id", "env"))
            yield [*names, scores[row], len(group["tokens"][row]), _ends(blank(text, secrets))]


def _ends(text: str) -> str:
    """The task is at the start of a transcript, and its outcome at the end."""
    if len(text) <= TRANSCRIPT_CHARS:
        return text
    half = TRANSCRIPT_CHARS // 2
    return f"{text[:half]}\n[{len(text) - 2 * half} characters left out]\n{text[-half:]}"
