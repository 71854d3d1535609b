"""Serves the engines over HTTP, for external environments that feed the run."""

import uuid
from pathlib import Path

from aiohttp import web

from actors.engines.client import EngineClient
from actors.engines.generate_routes import MAX_REQUEST_BYTES as MAX_REQUEST_BYTES
from actors.engines.generate_routes import generate_app
from actors.model_files import load_tokenizer
from actors.plan import Plan
from actors.rpc.registry import Registry, Subscriber
from actors.rpc.status import Status
from actors.worker_process import scratch_folder
from environments.models.managed_server import AppendOnlyServer, inline_reader


class GenerateServer(Subscriber):
    def __init__(self) -> None:
        self._folder = scratch_folder("generate")
        self._runner: web.AppRunner | None = None

    async def start(self, plan: Plan) -> None:
        config = plan.run_api
        assert config and plan.model and plan.engine.context_length
        self._registry = Registry(plan.cluster.start_timeout)
        tokenizer = load_tokenizer(plan.model.unpack(Path(self._folder.name)))
        bridge = plan.model.bridge(tokenizer, plan.template_kwargs)
        read_reply = inline_reader(plan.load_parser())
        key = config.api_key.get_secret_value() if config.api_key else None

        def open_episode() -> AppendOnlyServer:
            return AppendOnlyServer(
                EngineClient(self._registry, uuid.uuid4().hex),
                tokenizer,
                bridge=bridge,
                read_reply=read_reply,
                context_length=plan.engine.context_length,
            )

        self._runner = web.AppRunner(
            generate_app(open_episode, key), access_log=None, shutdown_timeout=1
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, config.host, config.port, backlog=2048).start()

    async def status(self) -> Status:
        return Status()

    async def close(self) -> None:
        self._folder.cleanup()
        if self._runner:
            await self._runner.cleanup()
