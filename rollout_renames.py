"""The old names of whatever has moved or been renamed since a release.

They still import, with a DeprecationWarning that gives the new name.
"""

import importlib
import sys
import warnings
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MODULES = {
    "actors.activity": "actors.supervision.activity",
    "actors.batching": "actors.rpc.batching",
    "actors.calls": "actors.rpc.handle",
    "actors.checkup": "actors.cluster.checks",
    "actors.cluster": "actors.cluster.connect",
    "actors.crew": "actors.supervision.actor_group",
    "actors.directory": "actors.rpc.registry",
    "actors.dispatcher": "actors.episodes.dispatcher",
    "actors.environment_host": "actors.episodes.environment_host",
    "actors.episode": "actors.episodes.episode",
    "actors.episode_worker": "actors.episodes.worker",
    "actors.file_transfer": "actors.rpc.file_transfer",
    "actors.fleet": "actors.runtime",
    "actors.gauges": "actors.supervision.gauges",
    "actors.generate_server": "actors.engines.generate_server",
    "actors.lasting_trainer": "actors.trainer.recovery",
    "actors.layout": "actors.cluster.layout",
    "actors.nccl_sender": "actors.trainer.nccl",
    "actors.node": "actors.worker_process",
    "actors.node_checks": "actors.cluster.node_checks",
    "actors.nodes": "actors.cluster.nodes",
    "actors.orders": "actors.episodes.request",
    "actors.parser_worker": "actors.episodes.parser_worker",
    "actors.placement": "actors.cluster.placement",
    "actors.policy": "actors.episodes.model_client",
    "actors.rank_group": "actors.trainer.rank_group",
    "actors.rendezvous": "actors.trainer.rendezvous",
    "actors.replicas": "actors.episodes.replicas",
    "actors.reward_actor": "actors.episodes.reward_actor",
    "actors.sandbox_host": "actors.episodes.sandbox_host",
    "actors.scaling": "actors.cluster.autoscale",
    "actors.snapshot_keeper": "actors.episodes.snapshot_keeper",
    "actors.snapshots": "actors.episodes.snapshots",
    "actors.stage_clock": "actors.episodes.stage_clock",
    "actors.status": "actors.rpc.status",
    "actors.supervisor": "actors.supervision.supervisor",
    "actors.tinker_trainer": "actors.trainer.tinker",
    "actors.trainer": "actors.trainer.actor",
    "actors.trainer_client": "actors.trainer.client",
    "actors.weight_transfer": "actors.trainer.weight_sync",
    "environments.agents": "environments.episode.agents",
    "environments.atropos_import": "environments.atropos.late_torch",
    "environments.collected": "environments.atropos.collected",
    "environments.group_shapes": "environments.atropos.group_shapes",
    "environments.hosted": "environments.atropos.hosted",
    "environments.managed_server": "environments.models.managed_server",
    "environments.redaction": "environments.data.redaction",
    "environments.result_log": "environments.data.jsonl",
    "environments.rows": "environments.data.rows",
    "environments.run_api": "environments.atropos.run_api",
    "environments.scoring": "environments.episode.scoring",
    "environments.script": "environments.atropos.script",
    "environments.snapshot": "environments.episode.snapshot",
    "environments.text_files": "environments.data.text_files",
    "environments.transcript_page": "environments.transcripts.page",
    "environments.transcript_view": "environments.transcripts.html",
    "environments.transcripts": "environments.transcripts.reading",
    "environments.user_code": "environments.episode.user_code",
    "environments.wandb_run": "environments.atropos.wandb_run",
    "environments.workspace": "environments.episode.workspace",
    "environments.workspaces": "environments.episode.workspaces",
    "rollout.bottleneck": "rollout.reporting.bottleneck",
    "rollout.compose": "rollout.config.compose",
    "rollout.config": "rollout.config.schema",
    "rollout.demonstrations": "rollout.preflight.demonstrations",
    "rollout.doctor": "rollout.jobs.doctor",
    "rollout.env_checks": "rollout.preflight.env_config",
    "rollout.evaluating": "rollout.jobs.evaluate",
    "rollout.groups": "environments.scheduling.groups",
    "rollout.held_out": "rollout.jobs.evaluation",
    "rollout.job": "rollout.jobs.base",
    "rollout.ledger": "environments.scheduling.ledger",
    "rollout.local_disk": "rollout.storage.local_disk",
    "rollout.losses": "environments.scheduling.failures",
    "rollout.metrics": "rollout.reporting.metrics",
    "rollout.model": "rollout.preflight.model",
    "rollout.outside_server": "rollout.preflight.external_server",
    "rollout.preflight": "rollout.preflight.prepare",
    "rollout.processing": "rollout.jobs.process",
    "rollout.progress": "rollout.reporting.progress",
    "rollout.remote": "rollout.storage.remote",
    "rollout.resume_rules": "rollout.config.resume",
    "rollout.run_api_source": "rollout.jobs.run_api_source",
    "rollout.run_folder": "rollout.storage.run_folder",
    "rollout.saved_steps": "rollout.storage.checkpoints",
    "rollout.scheduler": "environments.scheduling.scheduler",
    "rollout.scratch_model": "rollout.preflight.scratch_model",
    "rollout.serving": "rollout.jobs.serve",
    "rollout.sft": "environments.sft_export",
    "rollout.startup": "rollout.jobs.startup",
    "rollout.tasks": "environments.scheduling.tasks",
    "rollout.termination": "rollout.jobs.signals",
    "rollout.tinker_checks": "rollout.preflight.tinker",
    "rollout.tracking": "rollout.reporting.tracking",
    "rollout.training": "rollout.jobs.train",
}
"""A package's entry holds for its modules too."""

NAMES = {
    "actors.cluster.checks:check_room": "check_capacity",
    "actors.engines.backend:Mortal": "HealthCheck",
    "actors.engines.backend:Piece": "Completion",
    "actors.engines.engine:Span": "Completion",
    "actors.engines.vllm_backend:GPU_MEMORY_SHARE": "actors.memory.engine:GPU_MEMORY_SHARE",
    "actors.engines.vllm_backend:WorkerExtension": "actors.engines.vllm_extension:WorkerExtension",
    "actors.episodes.dispatcher:Staff": "actors.supervision.actor_group:ActorGroup",
    "actors.episodes.episode:Episode": "EpisodeRunner",
    "actors.episodes.episode:HandedOver": "Migrated",
    "actors.episodes.episode:Workplace": "WorkerContext",
    "actors.episodes.model_client:Policy": "ModelClient",
    "actors.episodes.request:Order": "EpisodeRequest",
    "actors.episodes.snapshots:Pace": "SnapshotSchedule",
    "actors.rpc.batching:Line": "Channel",
    "actors.rpc.batching:Parcel": "Message",
    "actors.rpc.batching:Raised": "RemoteError",
    "actors.rpc.handle:BIRTH_RETRIES": "SPAWN_RETRIES",
    "actors.rpc.handle:Peer": "Handle",
    "actors.rpc.registry:Directory": "Registry",
    "actors.rpc.registry:Listing": "Membership",
    "actors.rpc.registry:SHUN_SECONDS": "COOLDOWN_SECONDS",
    "actors.rpc.registry:takes_work": "is_available",
    "actors.runtime:Fleet": "Runtime",
    "actors.supervision.actor_group:Crew": "ActorGroup",
    "actors.supervision.actor_group:Duties": "ActorSpec",
    "actors.supervision.supervisor:LOOK_SECONDS": "POLL_SECONDS",
    "actors.trainer.recovery:LastingTrainer": "FaultTolerantTrainer",
    "actors.trainer.rendezvous:Place": "Endpoint",
    "actors.trainer.rendezvous:meet": "join",
    "actors.trainer.weight_sync:Delivery": "EngineFanout",
    "environments.atropos.hosted:drawn_tools": "environments.scheduling.local:drawn_tools",
    "environments.atropos.script.episodes:loss_of": "failure_of",
    "environments.atropos.script.episodes:play_episode": "run_tallied",
    "environments.atropos.script.groups:collect": "environments.scheduling.local:collect",
    "environments.atropos.script.settings:explained": (
        "environments.data.config_errors:explain_fault"
    ),
    "environments.data.jsonl:write_whole": "write_atomic",
    "environments.episode.agents:play_agent_loop": "run_agent_loop",
    "environments.episode.agents:play_own_agent": "run_own_agent",
    "environments.episode.user_code:run_apart": "run_in_thread",
    "environments.episode.workspaces:T": "environments.episode.bridge:T",
    "environments.episode.workspaces:Use": "environments.episode.bridge:Use",
    "environments.evaluation:play_samples": "run_samples",
    "environments.models.managed_server:STOP_CHECK_TOKENS": (
        "environments.models.sampling:STOP_CHECK_TOKENS"
    ),
    "environments.scheduling.failures:LossWatch": "FailureMonitor",
    "environments.scheduling.groups:GroupPlayer": "GroupRunner",
    "environments.scheduling.groups:Play": "RunEpisode",
    "environments.scheduling.groups:PlayedGroup": "RolloutGroup",
    "rollout.config.schema:unknown_key": "environments.data.config_errors:unknown_key",
    "rollout.jobs.evaluation:attempts": "environments.scheduling.evaluation:attempts",
    "rollout.jobs.evaluation:play_held_out": "run_evaluation",
    "rollout.reporting.tracking:log": "rollout.reporting.tracking.background:log",
}
"""By today's name of the module that had it. One that moved too is given as `module:name`."""

_NOW_PACKAGES = {old for old, new in MODULES.items() if new.startswith(f"{old}.")}
_WITH_OLD_NAMES = {name.partition(":")[0] for name in NAMES} | _NOW_PACKAGES


class Finder:
    """Goes on `sys.meta_path`, before Python's own finders."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: object = None) -> ModuleSpec | None:
        if name in _WITH_OLD_NAMES:
            if (spec := PathFinder.find_spec(name, path)) and spec.loader:
                spec.loader = _KnowsOldNames(name, str(spec.origin))
            return spec
        for old, new in MODULES.items():
            if old not in _NOW_PACKAGES and f"{name}.".startswith(f"{old}."):
                return ModuleSpec(name, _Alias(new + name.removeprefix(old)))
        return None


class _Alias(Loader):
    """Gives the very module under its old name, so that patching either patches both."""

    def __init__(self, new: str) -> None:
        self._new = new

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._new)
        _warn(module.__name__, self._new)


class _KnowsOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find_old_name, module.__name__)
        super().exec_module(module)


def _find_old_name(module: str, name: str) -> Any:
    home = MODULES[module] if module in _NOW_PACKAGES else module
    new = NAMES.get(f"{home}:{name}", name)
    new = new if ":" in new else f"{home}:{new}"
    # Python asks a package for each of its modules before it imports that.
    if new == f"{module}:{name}" or name.startswith("_") or _is_submodule(module, name):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, attribute = new.partition(":")
    value = getattr(importlib.import_module(home), attribute)
    _warn(f"{module}.{name}", f"{home}.{attribute}")
    return value


def _is_submodule(module: str, name: str) -> bool:
    path = vars(sys.modules[module]).get("__path__")
    return bool(path and PathFinder.find_spec(f"{module}.{name}", path))


def _warn(old: str, new: str) -> None:
    """Blames the importing line, since Python shows the warning only to the code that it blames."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals["__name__"].startswith((__name__, "importlib")):
        # `warn` does not count the frames of the import system.
        frame, level = frame.f_back, level + ("_bootstrap" not in frame.f_code.co_filename)
    warnings.warn(f"{old} is now {new}", DeprecationWarning, stacklevel=level)
