"""Loads a verifiers environment, so that exactly one of its agents is the policy.

By default verifiers runs an agent on a hosted service. Here it runs on the worker, with no shell,
unless the user or the environment says where it should run.
"""

import sys
from pathlib import Path
from typing import Any

import verifiers
import verifiers.v1 as vf
from verifiers.v1.configs.agent import agent_config_fields
from verifiers.v1.utils import loaders

from environments.adapters import verifiers_chat
from environments.data.text_files import InputError
from environments.loading import LoadError, load_module

# verifiers finds a harness by the name of a top-level module.
CHAT_HARNESS = "rollout_chat"
sys.modules[CHAT_HARNESS] = verifiers_chat


def load(name: str, folder: Path, args: dict[str, Any], max_turns: int) -> tuple[Any, str]:
    """Returns the environment, and the name of the agent that the policy plays."""
    taskset = args.get("taskset", {})
    if not isinstance(taskset, dict) or "id" in taskset:
        raise InputError(f"env.args.taskset takes the settings of {name}, and no other id")
    if owned := sorted({"retries", "interception"} & args.keys()):
        raise InputError(
            f"env.args.{owned[0]} has no effect here. For retries, set rollout.retries"
        )
    taskset_id = _import(name, folder)
    try:
        config = loaders.resolve_env_config(args | {"taskset": taskset | {"id": taskset_id}})
    except (ValueError, ModuleNotFoundError) as error:
        raise InputError(f"env.args does not fit verifiers:{name}: {error}") from error
    seats = agent_config_fields(config)
    policy = _policy_seat(name, seats)
    retries = seats[policy].retries
    if any(each.max_retries for each in (retries, *retries.rules)):
        raise InputError(
            f"env.args.{policy}.retries would train failed attempts. Set rollout.retries"
        )
    placed = {seat: _placed(taskset_id, seat, agent) for seat, agent in seats.items()}
    # verifiers scores an episode that it stops itself, but not one that our endpoint stops.
    turns = min(max_turns, seats[policy].max_turns or max_turns)
    placed[policy] = placed[policy].model_copy(update={"max_turns": turns})
    return loaders.load_environment(config.model_copy(update=placed)), policy


def _import(name: str, folder: Path) -> str:
    """Returns the id by which verifiers finds the package or file."""
    too_old = (
        f"verifiers:{name} is written for verifiers' older API, with `load_environment` and "
        "`Rubric`, which verifiers 0.4 no longer has. Port it to a `Taskset`"
    )
    taskset_id = name
    try:
        if name.endswith(".py"):
            module = load_module(name, folder)
            sys.modules[taskset_id := module.__name__.replace("-", "_").lower()] = module
        module = loaders.import_taskset(taskset_id)
    except LoadError as error:
        raise InputError(f"verifiers:{name}: {error}") from error
    except (ImportError, AttributeError) as error:
        cause = error.__cause__ or error
        if str(getattr(cause, "name", "")).startswith("verifiers") or (
            getattr(cause, "obj", None) is verifiers
        ):
            raise InputError(f"{too_old} ({cause})") from error
        raise InputError(
            f"verifiers:{name} cannot be imported: {cause}. Add what it needs to run.requirements"
        ) from error
    try:
        loaders.taskset_class(taskset_id)
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(too_old if hasattr(module, "load_environment") else str(error)) from error
    return taskset_id


def _policy_seat(name: str, seats: dict[str, Any]) -> str:
    """All that the endpoint samples is trained, on one reward."""
    playing = [seat for seat, agent in seats.items() if agent.client is None]
    if len(playing) != 1:
        raise InputError(
            f"the policy must play exactly one agent of verifiers:{name}, and would play "
            f"{' and '.join(playing) or 'none'}. Give each other agent, and only those, a model "
            "of its own: env.args.AGENT.client.base_url and env.args.AGENT.model"
        )
    return playing[0]


def _placed(taskset_id: str, seat: str, agent: Any) -> Any:
    if "runtime" in agent.model_fields_set and agent.runtime.type != "subprocess":
        return agent
    is_chosen = "runtime" in agent.model_fields_set
    harness = agent.harness.id if agent.harness else loaders.default_harness_id(taskset_id)
    update: dict[str, Any] = {"runtime": vf.SubprocessConfig()}
    if harness == "null" or (agent.harness is None and harness != taskset_id):
        settings = agent.harness.model_dump() if agent.harness else {}
        update["harness"] = verifiers_chat.NullHarnessConfig(**settings | {"id": CHAT_HARNESS})
    elif loaders.harness_class(harness).EXECUTES_CODE and not is_chosen:
        raise InputError(
            f"the {harness} harness runs the policy's commands, so say where: "
            f"env.args.{seat}.runtime.type=docker, or another of verifiers' runtimes"
        )
    return agent.model_copy(update=update)
