"""Replaces the parts of Atropos's BaseEnv that send groups, log and run commands."""

import sys
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from atroposlib.envs.base import BaseEnv

from environments.atropos.script import cli, episodes, evaluate, groups
from environments.atropos.script.serve import Serving
from environments.atropos.script.tracking import start_wandb
from environments.data.jsonl import ResultLog
from environments.data.redaction import blank, secrets_in
from environments.evaluation import Sample
from environments.models.manager import Models
from environments.transcripts.page import as_text


class ScriptEnv(BaseEnv):
    """The base of `HermesAgentBaseEnv`, which holds the hooks that users write."""

    server: Models
    _unlogged_metrics: dict[str, Any]

    @classmethod
    def cli(cls, arguments: Sequence[str] | None = None) -> None:
        """Runs `serve`, `process` or `evaluate`, and exits if that fails."""
        if status := cli.main(cls, sys.argv[1:] if arguments is None else arguments):
            sys.exit(status)

    @abstractmethod
    async def set_up_script(self, server_must_listen: bool) -> None: ...

    async def handle_send_to_api(
        self,
        scored_data: Any,
        item: Any = None,
        do_send_to_api: bool = True,
        abort_on_any_max_length_exceeded: bool = True,
    ) -> None:
        """Hands groups to the running command, which alone decides where they go."""
        accepted = await groups.accept(self, scored_data, item)
        if accepted and self.group_sink:
            await self.group_sink(accepted)

    async def add_rollouts_for_wandb(self, scored_data: Any, item: Any = None) -> None:
        kept = self.config.num_rollouts_per_group_for_logging
        conversations = scored_data.get("messages")
        rollouts = [
            (as_text(conversations[row]) if conversations else f"{len(tokens)} tokens", score)
            for row, (tokens, score) in enumerate(
                zip(scored_data["tokens"], scored_data["scores"], strict=True)
            )
            if kept < 0 or row < kept
        ]
        self.rollouts_for_wandb.append(rollouts)
        del self.rollouts_for_wandb[: -self.config.num_rollouts_to_keep or None]

    async def wandb_log(self, wandb_metrics: dict[str, Any] | None = None) -> None:
        """Logs metrics. To report your own, add them to `wandb_metrics` and call `super()`."""
        metrics = {} if wandb_metrics is None else wandb_metrics
        own, self._unlogged_metrics = self._unlogged_metrics, {}
        metrics.update(self.episode_tally.take_metrics() | own | metrics)
        await super().wandb_log(metrics)

    async def setup_wandb(self) -> None:
        start_wandb(self)

    async def evaluate_log(
        self,
        metrics: dict[str, Any],
        task_name: str | None = None,
        model_name: str | None = None,
        start_time: float | None = None,
        end_time: float | None = None,
        generation_parameters: dict[str, Any] | None = None,
        samples: list[Sample] | None = None,
        verbose: bool = True,
    ) -> None:
        """Writes metrics.json and samples.jsonl. The metrics also go into the next `wandb_log`."""
        self._unlogged_metrics |= metrics
        if verbose:
            print(evaluate.metrics_table(metrics), flush=True)
        if samples and (path := evaluate.samples_path(self.config)):
            # Environments put the text of exceptions into their samples.
            keys = [getattr(server.config, "api_key", None) or "" for server in self.server.servers]
            ResultLog(path).replace(blank(samples, [*keys, *secrets_in(dict(self.config))]))
        details = (task_name, model_name, start_time, end_time, generation_parameters)
        await super().evaluate_log(metrics, *details, verbose=False)

    async def env_manager(self) -> None:
        """Runs the `serve` command, which sends groups to an Atropos run-api."""
        await self.set_up_script(server_must_listen=False)  # Trainers often start it later.
        await Serving(self).run()

    def _set_atropos_attributes(self) -> None:
        """What BaseEnv's methods, and subclasses written for it, expect to find."""
        self.curr_step = self.items_sent_this_step = 0
        self.max_token_len = self.checkpoint_interval = -1
        self.checkpoint_dir = ""
        self.wandb_project = self.wandb_group = self.wandb_prepend = None
        self.eval_runner = self.last_loop_time = self.last_completed_item = None
        self.jsonl_writer = None
        self.workers: set[Any] = set()
        self.eval_workers: set[Any] = set()
        self.running_items: dict[str, Any] = {}
        self.backlog: list[Any] = []
        self.rollouts_for_wandb: list[Any] = []
        self.completion_lengths: list[int] = []
        self.task_successful: list[int] = []
        self.workers_added_list: list[int] = []
        self.mainloop_timings: list[float] = []
        self.task_duration: list[float] = []
        self.succeeded_task_duration: list[float] = []
        self.failed_task_duration: list[float] = []
        self.episode_tally = episodes.EpisodeTally()
        self.group_sink: groups.Sink | None = None
        self._unlogged_metrics = {}
