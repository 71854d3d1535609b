"""`rollout episode`: one episode in this process, without Ray, to read or to debug."""

import argparse
import asyncio
import difflib
import json
import logging
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from environments.agent_loop import AgentResult
from environments.atropos.hosted import is_agent_env
from environments.episode import workspaces
from environments.episode.built_in_loop import run_agent_loop
from environments.episode.env import Env
from environments.episode.scoring import score_here
from environments.episode.turn_hook import hook_of
from environments.loading import LoadError
from environments.models.managed_server import AppendOnlyServer, inline_reader
from environments.models.manager import Models
from environments.outcome import Lost, Scored
from environments.scheduling import local
from environments.scheduling.groups import GroupRunner
from environments.scheduling.tasks import TaskFeed
from environments.task import Task
from environments.tools.registry import TOOLS
from environments.transcripts.reading import as_text
from rollout.config.schema import Config
from rollout.errors import ConfigError, RunError
from rollout.preflight.env_config import env_sources
from rollout.preflight.envs import RunEnvs
from rollout.preflight.prepare import prepare
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder

log = logging.getLogger(__name__)

OpenServer = Callable[[], Any]


class Reference:
    """Replaces the model: it runs the given commands, one per turn, and then replies."""

    def __init__(self, commands: Sequence[str], reply: str | None) -> None:
        self._commands, self._reply = list(commands), "Done." if reply is None else reply

    async def chat_completion(self, **request: Any) -> Any:
        message = SimpleNamespace(content=self._reply, tool_calls=[], malformed_calls=[])
        if self._commands:
            arguments = json.dumps({"command": self._commands.pop(0)})
            function = SimpleNamespace(name="terminal", arguments=arguments)
            message.content = ""
            message.tool_calls = [SimpleNamespace(id=uuid.uuid4().hex[:9], function=function)]
        return SimpleNamespace(choices=[SimpleNamespace(message=message, finish_reason="stop")])


def run_episode(config: Config, options: argparse.Namespace) -> None:
    with temporary_folder("model") as temp:
        try:
            asyncio.run(_run(config, options, Path(temp)))
        finally:
            workspaces.close_all()


async def _run(config: Config, options: argparse.Namespace, scratch: Path) -> None:
    is_reference = options.reply is not None or bool(options.run)
    if is_reference:
        feed, open_server = await _without_model(config), _no_model
    else:
        feed, open_server = await _with_model(config, scratch)
    task = await _pick(feed, options.task)
    env = feed.sources[task.env].env
    env.server = Models(open_server)
    task = replace(task, temperature=config.eval.sampling.get("temperature", task.temperature))
    workspaces.configure(config.sandbox.model_copy(update={"warm": 0}), env.config.terminal_timeout)

    async def run_reference(env: Env, task: Task, task_id: str) -> AgentResult:
        tools = [*task.tools, TOOLS["terminal"].schema] if options.run else task.tools
        scripted = replace(task, tools=tools, max_turns=len(options.run) + 1)
        reference, hook = Reference(options.run, options.reply), hook_of(env, task.item, task_id)
        return await run_agent_loop(scripted, reference, task_id, between_turns=hook)

    async def show_and_score(env: Env, item: Any, result: AgentResult, task_id: str) -> Any:
        print(f"Task {task.describe()}\n\n{as_text(result.messages)}\n", flush=True)
        return await score_here(env, item, result, task_id)

    agent = run_reference if is_reference else local.run_turns
    run = partial(local.run_episode, env, scorer=show_and_score, agent=agent)
    outcome = await GroupRunner(local.LocalDispatcher(env, run), feed, config.rollout).run_once(
        task
    )
    if isinstance(outcome, Lost):
        where = f"the episode was lost at the {outcome.stage} stage"
        raise RunError(f"{where}: {outcome.cause}\n{outcome.details}")
    print(_verdict(task, outcome), flush=True)


async def _without_model(config: Config) -> TaskFeed:
    try:
        envs = RunEnvs(config, env_sources(config, False, {"eval_share": 0}), None)
    except LoadError as error:
        raise ConfigError(str(error)) from error
    await envs.set_up(only_shipped=False)
    return envs.feed


def _no_model() -> Any:
    raise ConfigError("the reward asks the model, and --reply and --run load none")


async def _with_model(config: Config, scratch: Path) -> tuple[TaskFeed, OpenServer]:
    kind = config.engine.kind
    if kind.is_hosted or (config.model.scratch and kind.holds_weights):
        raise ConfigError(
            "an episode needs something to reply: model=NAME, engine=openai, --reply TEXT or "
            "--run COMMAND"
        )
    if kind.holds_weights:  # vLLM takes longer to start than an episode takes.
        config.engine = config.engine.model_copy(update={"backend": "transformers"})
    prepared = await prepare(config, RunFolder.at(None, "episode"), scratch, trains=False)
    plan, model = prepared.plan, prepared.model
    cut = {key: value for key, value in config.eval.sampling.items() if key != "temperature"}
    engine: Any
    if kind.is_external:
        from actors.episodes.model_client import external_server

        engine = external_server(plan)
    else:
        from actors.engines.transformers_backend import local_sampler

        assert model and model.weights
        engine = local_sampler(plan.engine, model.weights, model.folder, plan.seed)
        if config.model.warm_start:
            log.warning("The model is taken as it is, without its warm start.")
    if model is None:
        return prepared.feed, lambda: engine.sampling_with(cut)
    return prepared.feed, lambda: AppendOnlyServer(
        engine,
        model.tokenizer,
        bridge=model.bridge,
        read_reply=inline_reader(plan.load_parser()),
        context_length=plan.engine.context_length,
        filters=cut,
    )


async def _pick(feed: TaskFeed, name: str | None) -> Task:
    """Returns the named task, or else the first in the list or the first that training draws."""
    for source in feed.sources:
        if not is_agent_env(source.env):
            raise ConfigError(
                f"{source.name} builds whole groups itself. Read one with "
                "`rollout process process.groups=1`"
            )
    listed = {
        item.name: (index, item)
        for index, source in reversed(list(enumerate(feed.sources)))
        if source.task_list
        for item in (*source.task_list.items, *source.task_list.eval_set_items)
    }
    if name is None and (first := feed.sources[0].task_list):
        name = first.items[0].name
    if name in listed:
        index, item = listed[name]
    elif name is not None:
        close = difflib.get_close_matches(name, listed) or list(listed)[:3]
        known = f"It has {', '.join(close)}" if close else "Choose another with run.seed=N"
        raise ConfigError(f"--task: the environment has no task named {name!r}. {known}")
    elif drawn := await feed.next():
        index, item = drawn.task.env, drawn.task.item
    elif feed.eval_tasks:
        return feed.eval_tasks[0]
    else:
        raise ConfigError("the environment has no item")
    return replace(feed.sources[index].env.make_task(item), env=index)


def _verdict(task: Task, episode: Scored) -> str:
    passed = task.is_passed(episode.reward, episode.reward_parts)
    lines = [f"Reward {episode.reward:g} ({'a success' if passed else 'not a success'})"]
    lines += [f"  {name}: {value:g}" for name, value in episode.reward_parts.items()]
    notes = {"answer": task.labels["answer"]} if "answer" in task.labels else {}
    lines += [f"{name}: {value!r}" for name, value in (notes | episode.info).items()]
    return "\n".join(lines + ["A limit cut the episode short."] * episode.truncated)
