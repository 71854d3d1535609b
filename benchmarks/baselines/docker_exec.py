"""Atropos's ManagedServer in one process, with one `docker exec` for each command.

The scripted model and the parser are ours, called in place.
"""

import asyncio
import json
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import docker
from atroposlib.envs.server_handling.managed_server import ManagedServer

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.model_files import load_tokenizer
from benchmarks.baselines.flow import keep_groups_running
from benchmarks.scripted import WORK_FILE, ScriptedBackend
from benchmarks.shape import Shape, baseline_arguments
from benchmarks.workload_env import prompt
from parsers import get_parser


class ScriptedServer:
    config = SimpleNamespace(model_name="scripted")

    def __init__(self, model: Path) -> None:
        self._backend = ScriptedBackend(EngineConfig(), model, seed=0)

    async def tokens_and_logprobs_completion(self, input_ids: list[int], **_: Any) -> Any:
        piece = await self._backend.sample(input_ids, Sampling(64, 1.0))
        return input_ids, [piece.token_ids], [piece.logprobs], [piece.ending]


class Episodes:
    def __init__(self, shape: Shape, model: Path, host: str, image: str) -> None:
        self._shape, self._host, self._image = shape, host, image
        self._tokenizer, self._server = load_tokenizer(model), ScriptedServer(model)
        self._api = docker.APIClient(host, version="auto", timeout=600)
        self._parser = get_parser("hermes")

    async def run_episode(self, item: int) -> dict[str, float]:
        container = await asyncio.to_thread(self._start_container)
        try:
            server = ManagedServer(self._server, tokenizer=self._tokenizer)
            messages = [{"role": "user", "content": prompt(item, self._shape.tool_turns, 32)}]
            turns = 0
            while True:
                response = await server.chat_completion(messages=messages)
                text, turns = response.choices[0].message.content or "", turns + 1
                if not (calls := self._parser.parse(text)[1]):
                    return {"episodes/turns_mean": turns, "tools/errors": 0}
                command = json.loads(calls[0].function.arguments)["command"]
                messages.append({"role": "assistant", "content": text})
                messages.append({"role": "tool", "content": await self._run(container, command)})
        finally:
            await asyncio.to_thread(self._api.remove_container, container, force=True)

    def _start_container(self) -> str:
        script = f"echo 'echo hello' > {WORK_FILE}; exec sleep infinity"
        settings = self._api.create_host_config(network_mode="none")
        container = self._api.create_container(
            self._image, ["bash", "-c", script], working_dir="/workspace", host_config=settings
        )
        self._api.start(container["Id"])
        return container["Id"]

    async def _run(self, container: str, command: str) -> str:
        client = ["docker", "--host", self._host, "exec", container, "bash", "-c", command]
        process = await asyncio.create_subprocess_exec(*client, stdout=asyncio.subprocess.PIPE)
        output = (await process.communicate())[0].decode().strip()
        if process.returncode:
            raise RuntimeError(f"docker exec ended with status {process.returncode}")
        return json.dumps({"output": output, "exit_code": 0, "error": None})


if __name__ == "__main__":
    shape, model, (host, image), folder = baseline_arguments()
    asyncio.run(keep_groups_running(Episodes(shape, model, host, image).run_episode, shape, folder))
