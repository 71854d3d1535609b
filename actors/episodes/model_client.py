"""Connects an actor to the model, through the engine actors or an external server."""

import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from actors.engines.client import EngineClient
from actors.episodes.parser_worker import ParserClient
from actors.model_files import load_tokenizer
from actors.plan import Plan
from actors.rpc.registry import Registry
from environments.messages import Tools
from environments.models.managed_server import AppendOnlyServer, ReadReply, inline_reader
from environments.models.manager import Episode
from environments.models.openai_chat import OpenAIChat
from environments.models.remote_tokens import RemoteTokens
from parsers import Reply


class ModelClient:
    def __init__(
        self, plan: Plan, folder: Path, registry: Registry, parse_near: str | None = None
    ) -> None:
        """With `parse_near`, it uses that node's parser workers and works on this loop only."""
        self._plan, self._registry = plan, registry
        self._external = external_server(plan) if plan.engine.is_outside else None
        self.model_folder: Path | None = None
        if plan.model:
            self.model_folder = plan.model.unpack(folder)
            self._tokenizer = load_tokenizer(folder)
            self._bridge = plan.model.bridge(self._tokenizer, plan.template_kwargs)
            self._read_reply = _reader(plan, registry, parse_near)

    def open_episode(
        self,
        engine: str | None = None,
        group_id: str | None = None,
        on_stage: Callable[[str], None] = lambda stage: None,
        evaluates: bool = False,
        **filters: Any,
    ) -> Episode:
        """Returns one episode's server. `filters` holds an evaluation's `top_p` and `top_k`."""

        async def read_reply(text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
            on_stage("parser")
            return await self._read_reply(text, tools, in_reasoning)

        filters = {name: value for name, value in filters.items() if value is not None}
        if isinstance(self._external, OpenAIChat):
            return self._external.sampling_with(filters)
        return AppendOnlyServer(
            self._external or EngineClient(self._registry, group_id or uuid.uuid4().hex, engine),
            self._tokenizer,
            bridge=self._bridge,
            read_reply=read_reply,
            context_length=self._plan.engine.context_length,
            filters=filters,
            keeps_routing=self._plan.train.replay_routing and not evaluates,
        )


def _reader(plan: Plan, registry: Registry, near: str | None) -> ReadReply:
    if not (near and plan.cluster.parser_workers):
        return inline_reader(plan.load_parser())
    by_worker = ParserClient(lambda: registry.wait_for("parser worker", near)).read
    if plan.env_has_own_parser:  # It may be slow on any text.
        return by_worker
    inline, limit = inline_reader(plan.load_parser()), plan.cluster.parse_inline_chars
    return lambda text, *rest: (inline if len(text) < limit else by_worker)(text, *rest)


def external_server(plan: Plan) -> OpenAIChat | RemoteTokens:
    engine = plan.engine
    assert engine.base_url and engine.model
    key = engine.api_key.get_secret_value() if engine.api_key else ""
    limits: dict[str, Any] = {
        "timeout": plan.cluster.call_timeout,
        "max_requests": engine.max_batch,
        "retries": engine.retries,
    }
    if not engine.kind.exact_tokens:
        reading: dict[str, Any] = {"reasoning": plan.reasoning, "parser": plan.load_parser()}
        return OpenAIChat(engine.base_url, key, engine.model, **reading, **limits)
    return RemoteTokens(engine.api, engine.base_url, key, engine.model, **limits)
