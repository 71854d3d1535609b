"""How an actor reaches the model: through the engine actors, or a server outside the cluster."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from actors.calls import Peer
from actors.engines.client import EngineClient
from actors.model_files import load_tokenizer
from actors.parser_worker import ParserClient
from actors.plan import Plan
from environments.managed_server import AppendOnlyServer, inline_reader
from environments.models.openai_chat import OpenAIChat
from environments.models.remote_tokens import RemoteTokens


class Policy:
    def __init__(
        self, plan: Plan, folder: Path, engines: Sequence[Peer], parsers: Sequence[Peer] = ()
    ) -> None:
        """With parser workers, it serves only the event loop that it was made on."""
        self._plan = plan
        self._servers = list(map(EngineClient, engines)) or [_outside_server(plan)]
        self._in_turn = itertools.cycle(self._servers)
        self.model_folder: Path | None = None
        if plan.model:
            self.model_folder = plan.model.unpack(folder)
            self._tokenizer = load_tokenizer(folder)
            self._bridge = plan.model.bridge(self._tokenizer, plan.template_kwargs)
            self._read_reply = (
                ParserClient(parsers).read if parsers else inline_reader(plan.load_parser())
            )

    def open_episode(self, engine: int | None = None) -> Any:
        server = next(self._in_turn) if engine is None else self._servers[engine]
        if isinstance(server, OpenAIChat):
            return server
        return AppendOnlyServer(
            server,
            self._tokenizer,
            bridge=self._bridge,
            read_reply=self._read_reply,
            context_length=self._plan.engine.context_length,
        )


def _outside_server(plan: Plan) -> Any:
    engine = plan.engine
    assert engine.base_url and engine.model
    key = engine.api_key.get_secret_value() if engine.api_key else ""
    limits: dict[str, Any] = {
        "timeout": plan.cluster.call_timeout,
        "max_requests": engine.max_batch,
        "retries": engine.retries,
    }
    if engine.backend == "openai":
        return OpenAIChat(engine.base_url, key, engine.model, reasoning=plan.reasoning, **limits)
    return RemoteTokens(engine.api, engine.base_url, key, engine.model, **limits)
