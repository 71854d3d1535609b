"""Finds the hooks that an environment defines and a job will never call."""

from environments.atropos.env_state import HOOKS as CHECKPOINT_HOOKS

NEVER_CALLED = (
    *("process_manager", "handle_env", "add_train_workers", "register_env", "env_step_checks"),
    *("get_status", "get_server_info"),
)
"""They make up Atropos's own main loop, which the scheduler replaces."""
SCRIPTS_ONLY = (
    *("env_manager", "handle_send_to_api", "setup_wandb", "add_rollouts_for_wandb"),
    *("create_rollout_table", "perf_stats"),
)
AROUND_OWN_EPISODES = ("play_episode", "cleanup")
"""A cluster calls them only in an environment that collects its episodes itself."""
_BASES = ("atroposlib.", "environments.hermes_base_env", "environments.atropos.")


def uncalled_on_cluster(job: str, collects: bool) -> tuple[str, ...]:
    hooks = NEVER_CALLED + SCRIPTS_ONLY + (() if collects else AROUND_OWN_EPISODES)
    return hooks + (() if job == "train" else CHECKPOINT_HOOKS)


def uncalled_in_script(command: str) -> tuple[str, ...]:
    return NEVER_CALLED + (() if command == "serve" else (*CHECKPOINT_HOOKS, "cleanup"))


def uncalled_warning(env_class: type, hooks: tuple[str, ...], command: str) -> str | None:
    """Names those of `hooks` that the environment's own classes define."""
    own = [kind for kind in env_class.__mro__ if not kind.__module__.startswith(_BASES)]
    if not (defined := [hook for hook in hooks if any(hook in vars(kind) for kind in own)]):
        return None
    return f"{command} never calls {env_class.__name__}'s {', '.join(defined)}."
