"""Evaluates an environment on real sandboxes, with a scripted policy behind a model server."""

import asyncio
import pickle
import uuid

from environments import workspaces
from environments.agents import play_agent_loop
from environments.evaluation import play_samples
from environments.models.openai_chat import OpenAIChat
from environments.outcome import Lost, Scored
from environments.scoring import score
from environments.tool_context import cleanup_vm
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError
from tests.model_server import ModelServer, calls, terminal


async def build(env_class, **settings):
    defaults, servers = env_class.config_init()
    quiet = {"tokenizer_name": "distilbert/distilgpt2", "use_wandb": False}
    env = env_class(type(defaults)(**dict(defaults) | quiet | settings), servers)
    await env.setup()
    return env


async def evaluate(env, policy, sandbox=None):
    """The samples, by task name."""
    workspaces.configure(SandboxConfig(**sandbox or {}, warm=0))
    tasks = [env.make_task(item) for item in await env.eval_items()]
    turns = asyncio.Semaphore(4)

    async def play(task):
        async with turns:
            task_id = uuid.uuid4().hex
            workspaces.set_spec(task_id, task.sandbox)
            try:
                result = await play_agent_loop(task, model, task_id)
                reward = await score(env, pickle.loads(pickle.dumps(task.item)), result, task_id)
            except SandboxError as error:
                return Lost.to(error, "sandbox")
            finally:
                await asyncio.to_thread(cleanup_vm, task_id)
            return reward if isinstance(reward, Lost) else Scored.of(result, reward, 1.0)

    with ModelServer(policy) as server:
        model = OpenAIChat(server.url, "key", "scripted")
        samples = await play_samples(tasks, 1, play)
    return {sample["task_name"]: sample for sample in samples}


def rewards(samples):
    return {name: sample["reward"] for name, sample in samples.items()}


def one_call(call_for):
    """A policy that makes the call which `call_for(prompt)` gives, if any, and then stops."""

    def policy(request):
        call = None if request.turn else call_for(request.prompt)
        return calls(call) if call else "Done."

    return policy


def running(command):
    return one_call(lambda prompt: terminal(command))


def idle(request):
    return "Done."
