"""Resolves the address, model name and key of an external server."""

import logging
from urllib.parse import urlsplit

from pydantic import SecretStr

from actors.config import EngineConfig
from environments.loading import EnvSource
from environments.models.transport import key_from_environment
from rollout.errors import ConfigError

log = logging.getLogger(__name__)


def with_server(engine: EngineConfig, model_name: str | None, env: EnvSource) -> EngineConfig:
    """Without `engine.base_url`, it is the first server of the environment's `config_init`."""
    url, model, key = engine.base_url, engine.model or model_name, None
    _, servers = env.env_class().config_init()
    if not url and isinstance(servers, list) and servers:
        # The environment's key goes only to the environment's own server.
        url, key = servers[0].base_url, servers[0].api_key
        model = model or servers[0].model_name
    if not url:
        raise ConfigError(
            f"engine={engine.backend} needs engine.base_url, such as http://localhost:8000/v1"
        )
    address = urlsplit(url)
    if address.username or address.password:
        raise ConfigError("engine.base_url must hold no password. Put it in OPENAI_API_KEY")
    if address.scheme not in ("http", "https") or not address.hostname:
        raise ConfigError(f"engine.base_url={url} is not an http:// or https:// address")
    if not model:
        raise ConfigError(f"engine={engine.backend} needs engine.model, the server's name for it")
    if engine.context_length and not engine.kind.exact_tokens:
        log.warning(
            f"engine.context_length is ignored: engine={engine.backend} counts no tokens, so the "
            "server's own window holds."
        )
    api_key = engine.api_key or SecretStr(key or key_from_environment(url))
    return engine.model_copy(update={"base_url": url, "model": model, "api_key": api_key})
