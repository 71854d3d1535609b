"""Sorts the changes between a run's config and the one that would resume it.

A change is refused, or it shapes the run from its newest checkpoint on, or it is harmless. A key
that is not listed here shapes the run.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from actors.config import ENGINES
from environments.data.redaction import is_secret
from environments.loading import EnvSource, LoadError
from environments.scheduling.config import CurriculumConfig
from rollout.config.schema import EvalConfig

Values = Mapping[str, Any]

_LATER_SECTIONS: dict[str, Any] = {"reward": {}, "eval": EvalConfig().model_dump(mode="json")}
_LATER_KEYS = {
    "train.replay_routing": False,
    "train.load_balancing_coef": 0.0,
    "algorithm.mask_by": "token",
    "algorithm.credit": "episode",
    "rollout.fork_width": 2,
    "rollout.stragglers": "wait",
    "sandbox.docker.reuse": False,
    **{f"rollout.curriculum.{key}": value for key, value in CurriculumConfig()},
}
FIXED_FOR_A_RUN = (
    *("run.seed", "env.source", "env.mix", "env.mix.*.source", "env.mix.*.weight", "engine.model"),
    *("model.name", "model.scratch.*", "model.chat_template", "model.template_kwargs.*"),
)
ORDER_SETTINGS = (
    *("dataset_name", "dataset_subset", "dataset_split", "shuffle"),
    *("task_filter", "skip_tasks", "presets", "seeds"),
)
"""These decide any environment's item order. Its class may name more in `order_settings`."""
HARMLESS = {
    "run": ("dir",),
    "cluster": ("*",),
    "tracking": ("*",),
    "process": ("*",),
    "sft": ("*",),  # That job compares the conversations themselves.
    "eval": ("*",),
    "env": ("reward_isolation", "reward_processes"),
    "reward": ("*.concurrency", "*.retries", "*.base_url"),
    "run_api": ("host", "port"),
    "rollout": (
        *("max_episodes", "episode_timeout", "retries", "retries_after_death", "max_lost_share"),
        *("eval_every", "keep_groups", "snapshot_*"),
    ),
    "train": (
        *("ranks", "gpus", "threads", "activation_checkpointing", "layout", "logit_chunk_tokens"),
        *("micro_batch_tokens", "max_logprob_gap", "weight_transfer", "transfer_timeout"),
        *("checkpoint_every", "keep_checkpoints", "sequence_parallel", "offload_optimizer"),
        "lora_sync",
    ),
    "algorithm": (
        *("teacher.*replicas", "teacher.tensor_parallel", "teacher.gpus", "teacher.threads"),
        *("teacher.max_batch", "teacher.cpu_cache_gb", "teacher.resource", "teacher.base_url"),
    ),
    "engine": (
        *("replicas", "max_replicas", "tensor_parallel", "gpus", "threads", "max_batch"),
        *("cpu_cache_gb", "base_url", "retries"),
    ),
    "sandbox": (
        *("pools", "max_pools", "max_per_node", "warm", "local.reuse"),
        *("lease_seconds", "setup_seconds", "quota_seconds"),
    ),
}


@dataclass(frozen=True)
class Change:
    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key} was {_shown(self.old)} and is now {_shown(self.new)}"


def refused_changes(before: Values, now: Values, job: str) -> list[Change]:
    """Returns the changes that would swap the model, or make the run skip or repeat items."""
    fixed = list(FIXED_FOR_A_RUN)
    if job == "sft":
        fixed.append("sft.batch_size")
    if job in ("train", "sft"):
        fixed.append("train.lora_rank")
        if now["train"]["lora_rank"]:
            fixed.append("train.lora_alpha")
        if any(ENGINES[config["engine"]["backend"]].is_hosted for config in (before, now)):
            fixed.append("engine.backend")  # The service keeps the weights itself.
    else:
        fixed.append("model.warm_start.*")  # No checkpoint holds its result.
    if job == "evaluate":  # Its samples would be of two kinds.
        fixed += ["eval.temperature", "eval.top_p", "eval.top_k", "reward", "reward.*.source"]
        fixed += ["reward.*.weight"]
    return [
        change
        for change in _changes(before, now)
        if any(fnmatchcase(change.key, pattern) for pattern in fixed)
        # An evaluation draws no items, and knows its tasks by their fingerprints.
        or (job != "evaluate" and _orders_items(change.key, now["env"]))
    ]


def shaping_changes(before: Values, now: Values) -> list[Change]:
    """Returns the changes that alter what a step computes, or how an episode runs."""

    def is_harmless(key: str) -> bool:
        if key == "train.steps":
            return now["train"]["schedule"] == "constant"
        section, _, name = key.partition(".")
        listed = any(fnmatchcase(name, pattern) for pattern in HARMLESS.get(section, ()))
        return listed or is_secret(key.rpartition(".")[2])

    return [change for change in _changes(before, now) if not is_harmless(change.key)]


def _orders_items(key: str, env: Values) -> bool:
    owner, _, name = key.rpartition(".")
    mix = env.get("mix") or {}
    entries = {f"env.mix.{member}": [entry] for member, entry in mix.items()}
    entries["env"] = list(mix.values()) or [env]
    while owner and owner not in entries:  # Part of a setting, such as one of several eval sets.
        owner, _, name = owner.rpartition(".")
    return any(
        name in ORDER_SETTINGS or name in _own_order_settings(entry["source"])
        for entry in entries.get(owner, ())
    )


def _own_order_settings(source: str) -> tuple[str, ...]:
    try:
        return tuple(getattr(EnvSource(source, {}).env_class(), "order_settings", ()))
    except LoadError:
        return ()  # The checks before the run report it.


def _changes(before: Values, now: Values) -> Iterator[Change]:
    # A config from before a section or a key existed ran with its defaults.
    old, new = (_LATER_KEYS | dict(_flat(_LATER_SECTIONS | dict(v))) for v in (before, now))
    for key in old | new:
        if old.get(key) != new.get(key):
            yield Change(key, old.get(key), new.get(key))


def _flat(values: Values, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        key = f"{prefix}{name}"
        if not isinstance(value, Mapping):
            yield key, value
            continue
        if key in ("env.mix", "reward"):
            yield key, list(value)  # Their order decides whose turn is first, or what is a success.
        yield from _flat(value, f"{key}.")


def _shown(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value, default=str)
    return text if len(text) <= 200 else f"{text[:200]}..."
