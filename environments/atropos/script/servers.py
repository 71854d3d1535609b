"""`self.server` for the servers that an environment's config names.

Nothing is loaded or contacted before the first call, since the cluster replaces it unused.
"""

import itertools
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from random import Random
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

from atroposlib.envs.server_handling.server_baseline import APIServerConfig, ReasoningConfig
from atroposlib.envs.server_handling.server_manager import ServerManager

from environments.atropos.tokenizer import load_tokenizer as load_tokenizer
from environments.data.text_files import InputError
from environments.models.managed_server import AppendOnlyServer, inline_reader
from environments.models.manager import Episode, Models
from environments.models.openai_chat import OpenAIChat
from environments.models.remote_tokens import RemoteTokens
from environments.models.transport import CONNECT_TIMEOUT, key_from_environment, proxy_for
from environments.parser_choice import choose_parser, known_parser, parser_without_tools
from environments.tools.toolsets import resolve_tools
from parsers import get_parser
from parsers.bridge import TemplateError, TokenBridge
from parsers.registry import AUTO


class ConfiguredServers(Models):
    """Episodes take the servers in turn, and each stays on its own."""

    def __init__(self, env: Any, configs: Any, slurm: bool) -> None:
        self._servers = [_Server(env, config) for config in _expanded(configs, slurm)]
        turns = itertools.cycle(self._servers)
        super().__init__(lambda: next(turns).open())
        self.config = self._servers[0].config
        self.exact_tokens = self._servers[0].exact_tokens

    @property
    def servers(self) -> Sequence[Models]:
        return self._servers

    def check(self, must_listen: bool) -> None:
        """Raises InputError for whatever would lose every episode."""
        if len({server.exact_tokens for server in self._servers}) > 1:
            raise InputError("openai: servers of type openai cannot be mixed with other types")
        for server in self._servers:
            server.open()
            if must_listen and server.config.health_check:
                _check_listening(server.config.base_url or "")


class _Server(Models):
    def __init__(self, env: Any, config: APIServerConfig) -> None:
        super().__init__(self._new_episode)
        self._env = env
        self.config = config
        self.exact_tokens = config.server_type != "openai"

    def _new_episode(self) -> Episode:
        if not self.exact_tokens:
            return self._client
        return AppendOnlyServer(self._client, **self._text_format)

    @cached_property
    def _client(self) -> Any:
        config, env = self.config, self._env.config
        url, key = config.base_url, config.api_key
        if url is None and not self.exact_tokens:  # As OpenAI's own client reads it.
            url = os.environ.get("OPENAI_BASE_URL", "https://api.openai.com/v1")
        if not url:
            raise InputError(
                "no model server is set. Pass --openai.base_url and --openai.model_name"
            )
        key = key or key_from_environment(url)
        limits = {"timeout": config.timeout, "max_requests": config.num_max_requests_at_once}
        if min(limits.values()) < 1:
            raise InputError("openai.timeout and openai.num_max_requests_at_once must be positive")
        if self.exact_tokens:
            return RemoteTokens(config.server_type, url, key, config.model_name, **limits)
        try:
            reasoning = ReasoningConfig.from_env_config(env)
        except ValueError as error:
            raise InputError(f"env.reasoning_effort: {error}") from None
        parser = get_parser(known_parser(env.tool_call_parser))
        reading = {"n_is_ignored": config.n_kwarg_is_ignored, "parser": parser}
        return OpenAIChat(url, key, config.model_name, reasoning=reasoning, **reading, **limits)

    @cached_property
    def _text_format(self) -> dict[str, Any]:
        own_name, env = self.config.tokenizer_name, self._env
        tokenizer = env.tokenizer if own_name == "none" else load_tokenizer(own_name)
        options = (env.config.extra_body or {}).get("chat_template_kwargs")
        try:
            bridge = TokenBridge(tokenizer, stop_ids=_end_ids(tokenizer), template_kwargs=options)
        except TemplateError as error:
            raise InputError(f"env.tokenizer_name: {error}") from None
        name = known_parser(env.config.tool_call_parser)
        if _offers_tools(env.config):
            name = choose_parser(name, bridge)
        elif name == AUTO:
            name = parser_without_tools(bridge, may_bring_tools=env.has_own_agent())
        reader = inline_reader(get_parser(name))
        return {"tokenizer": tokenizer, "bridge": bridge, "read_reply": reader}


def _offers_tools(config: Any) -> bool:
    """Draws from no distribution, since that would shift the later draws."""
    if config.distribution:
        return True
    try:
        tools, _ = resolve_tools(config.enabled_toolsets, config.disabled_toolsets, None, Random())
    except ValueError:  # `setup` has yet to register a toolset.
        return True
    return bool(tools)


def _end_ids(tokenizer: Any) -> list[int]:
    from transformers import GenerationConfig

    ids = None
    with suppress(OSError, ValueError):  # A tokenizer may come without its model.
        ids = GenerationConfig.from_pretrained(tokenizer.name_or_path).eos_token_id
    return [ids] if isinstance(ids, int) else list(ids or ())


def _expanded(configs: Any, slurm: bool) -> list[APIServerConfig]:
    """Atropos turns a ServerBaseline, or a Slurm job's nodes, into addresses."""
    if isinstance(configs, APIServerConfig) or not configs:
        configs = [configs or APIServerConfig()]
    manager = ServerManager(
        configs,
        server_class=lambda config, **_: SimpleNamespace(config=config),
        slurm=slurm and "SLURM_JOB_NODELIST" in os.environ,
    )
    lost = {} if isinstance(configs, list) else {"server_type": configs.server_type}
    return [server.config.model_copy(update=lost) for server in manager.servers]


def _check_listening(url: str) -> None:
    parts = urlsplit(url)
    if not parts.hostname or proxy_for(url):
        return
    try:
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), CONNECT_TIMEOUT).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"openai.base_url: nothing answers at {parts.netloc} ({error}). Start the model "
            "server, or pass --openai.health_check false to continue without this check"
        ) from None
