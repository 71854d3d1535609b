"""Everything that a run's actors are started with, already checked by the driver."""

import pickle
import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from actors.config import ClusterConfig, EngineConfig
from actors.model_files import ModelFiles
from environments.loading import EnvSource
from environments.tools import install_tools
from parsers import ToolCallParser, get_parser
from sandboxes.config import SandboxConfig
from train.config import AlgorithmConfig, TrainConfig


@dataclass(frozen=True)
class Plan:
    run_id: str
    seed: int
    cluster: ClusterConfig
    engine: EngineConfig
    sandbox: SandboxConfig
    train: TrainConfig
    algorithm: AlgorithmConfig
    model: ModelFiles
    template_kwargs: dict[str, Any]
    parser: str
    env: EnvSource
    terminal_timeout: float
    reward_timeout: float
    env_has_own_agent: bool = False
    env_has_own_parser: bool = False
    user_tools: bytes | None = None
    """Still pickled, since they may refer to the environment's module."""

    def load_parser(self) -> ToolCallParser:
        if self.env_has_own_parser:
            self.env.env_class()  # Importing the environment registers it.
        return get_parser(self.parser)

    def install_user_tools(self) -> None:
        if self.user_tools:
            self.env.env_class()
            install_tools(pickle.loads(self.user_tools))


async def set_up_env(source: EnvSource, model_folder: Path, seed: int) -> Any:
    """Seeded alike in every process, so that all replicas shuffle and split their data alike."""
    random.seed(seed)
    np.random.seed(seed)
    env = source.build(model_folder)
    await env.setup()
    return env
