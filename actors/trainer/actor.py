"""Runs one learner rank as an actor. Calls that touch the weights go to all ranks at once."""

import gc
import shutil
import socket
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ray
import torch

from actors.engines.backend import Completion
from actors.plan import Plan
from actors.rpc.file_transfer import FileEndpoint
from actors.trainer import rendezvous
from actors.trainer.broadcasting import Broadcasting
from actors.trainer.checkpointing import Checkpointing
from actors.worker_process import cpu_threads, scratch_folder
from environments.loading import load_function
from train.allocator import keep_freed_memory
from train.config import WarmStartConfig
from train.learner import Learner, Update
from train.loss import Objective
from train.models import blank_on_others, load_on_first, new_model
from train.parking import parked_model
from train.policy import Policy
from train.ranks import Ranks
from train.samples import Group, Sample
from train.supervised import Supervised, summed_loss
from train.warm_start import warm_start

HEARTBEAT_SECONDS = 2
OUT_OF_MEMORY_TRIES = 30


class Trainer(Broadcasting, Checkpointing, FileEndpoint):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("trainer")
        self._listener: socket.socket | None = None

    def locate(self) -> tuple[str, Path]:
        """Returns this node's id, and a folder on it for files in transit."""
        return ray.get_runtime_context().get_node_id(), Path(self._folder.name) / "transit"

    def rendezvous_endpoint(self, one_node: bool) -> rendezvous.Endpoint:
        """Returns where the ranks rendezvous. Only the first rank is asked."""
        if one_node:
            return Path(self._folder.name) / "rendezvous"
        self._listener = rendezvous.listen()
        return self._listener.getsockname()[:2]

    def start(self, plan: Plan, index: int, endpoint: rendezvous.Endpoint) -> None:
        assert plan.model
        self._plan, self._files = plan, plan.model
        self._objective = (
            Supervised() if plan.supervised else Objective(plan.algorithm, load_function)
        )
        self._served_dtype = getattr(torch, plan.engine.dtype or "float32")
        # Ray shows each actor its own GPU alone.
        device = torch.device("cuda:0" if plan.train.gpus else "cpu")
        self._ranks = Ranks(device, index, plan.train.ranks)
        share = max(1, cpu_threads(None, plan.takes_turns) // plan.train.ranks)
        torch.set_num_threads(plan.train.threads or share)
        torch.manual_seed(plan.seed)
        if device.type == "cpu":
            keep_freed_memory()
        if plan.train.ranks > 1:
            rendezvous.join(self._ranks, endpoint, self._listener, plan.cluster.call_timeout)

    def load_model(self, source: str | Path | None) -> None:
        """Loads a hub name or a folder on the first rank's node. None gives random weights."""
        if source is None:
            folder = self._files.unpack(Path(self._folder.name) / "config")
            self._model = blank_on_others(lambda: new_model(folder), self._ranks)
        else:
            self._model = load_on_first(source, self._ranks)

    def warm_start(self, demonstrations: Group, config: WarmStartConfig) -> Iterator[float]:
        """Trains every weight. An adapter comes afterwards."""
        policy = Policy(self._model, self._plan.train, self._ranks)
        yield from warm_start(policy, demonstrations, config)
        self._model = parked_model(policy.model, self._ranks, Path(self._folder.name))
        del policy
        gc.collect()  # FSDP's cycles would keep the old shards beside the new.

    def layout(self) -> str:
        return self._learner.policy.shortcuts.layout

    def take_notices(self) -> list[str]:
        notices, self._learner.notices = self._learner.notices, []
        if source := getattr(self._learner.model, "source", None):
            notices, source.notices = source.notices + notices, []
        return notices

    def step(self, groups: Sequence[Group]) -> dict[str, float]:
        return self._seeded_learner().step(groups, self._served_dtype)

    def deal(self, groups: Sequence[Group] | None) -> list[Any]:
        """Returns a reference to each team's share. Only the first rank is given the groups."""
        learner = self._seeded_learner()  # If it is new, all ranks make it together.
        return [] if groups is None else [ray.put(share) for share in learner.deal(groups)]

    def step_on(self, share: Sequence[Update]) -> dict[str, float]:
        return self._seeded_learner().step_on(share, self._served_dtype)

    def summed_loss(self, groups: Sequence[Group]) -> tuple[float, int]:
        return summed_loss(self._learner, groups)

    def to_host(self) -> None:
        self._learner.to_host()

    def to_device(self) -> None:
        """An engine that has just died may hold its memory for a moment longer."""
        for tries_left in reversed(range(OUT_OF_MEMORY_TRIES)):
            try:
                return self._learner.to_device()
            except torch.OutOfMemoryError:
                if not tries_left:
                    raise
                time.sleep(1)

    def heartbeats(self) -> Iterator[int]:
        """Yields the count of micro-batches so far, for ever. It runs on a thread of its own."""
        while True:
            learner: Learner | None = vars(self).get("_learner")
            yield learner.passes if learner else 0
            time.sleep(HEARTBEAT_SECONDS)

    def logprob_gaps(self, prompt: list[int], replies: Sequence[Completion]) -> list[float]:
        """Returns each reply's mean gap between its engine's logprobs and the trainer's."""
        samples = []
        for reply in replies:
            tokens, logprobs = np.array(prompt + reply.token_ids), np.array(reply.logprobs)
            sampled = np.arange(len(tokens)) >= len(prompt)
            samples.append(Sample(tokens, sampled, logprobs, np.zeros_like(logprobs)))
        return self._learner.policy.logprob_gaps(samples)

    def clear_transit(self) -> None:
        shutil.rmtree(Path(self._folder.name) / "transit", ignore_errors=True)

    def close(self) -> None:
        self._folder.cleanup()

    def _seeded_learner(self) -> Learner:
        """A step then draws the same numbers when it is taken again after a restart."""
        learner = self._learner
        torch.manual_seed(hash((self._plan.seed, learner.version, self._ranks.index)))
        return learner
