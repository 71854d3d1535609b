"""A plan holds everything that a run's actors start with. The driver has already checked it."""

import pickle
import random
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from actors.config import ClusterConfig, EngineConfig, RunApiConfig
from actors.model_files import ModelFiles
from actors.requirements import Overlay
from environments.loading import EnvSource
from environments.tools import install_tools
from parsers import ToolCallParser, get_parser
from sandboxes.config import SandboxConfig
from train.config import AlgorithmConfig, TrainConfig

if TYPE_CHECKING:
    from environments.models.manager import Models


@dataclass(frozen=True)
class EnvPlan:
    name: str
    source: EnvSource
    terminal_timeout: float = 120
    reward_timeout: float = 1800
    has_own_agent: bool = False
    collects: bool = False
    """It builds its groups itself, in `collect_trajectories` or `collect_trajectory`."""
    evaluates: bool = False
    """It has no `eval_items`, but an `evaluate` of its own."""
    has_tools: bool = True
    has_turn_hook: bool = False
    """It defines `between_turns`, so episode workers hold a replica of it."""


@dataclass(frozen=True)
class SnapshotPlan:
    url: str
    turns: int
    time_share: float
    max_bytes: int


@dataclass(frozen=True)
class OwnWeights:
    """Weights that the engines load by themselves, in a job without a trainer."""

    source: str | Path
    """A hub name, or a folder on the driver's node."""
    architecture: str
    is_wrapped: bool = False
    is_quantised: bool = False
    adapter: tuple[Path, int] | None = None
    """A checkpoint on the driver's node whose adapter goes on top, and the adapter's rank."""


@dataclass(frozen=True)
class TeacherPlan:
    """Engines that load another model by themselves, and only score the student's tokens."""

    engine: EngineConfig
    model: ModelFiles
    weights: OwnWeights
    resource: str | None


@dataclass(frozen=True)
class Plan:
    run_id: str
    seed: int
    cluster: ClusterConfig
    engine: EngineConfig
    sandbox: SandboxConfig
    train: TrainConfig
    algorithm: AlgorithmConfig
    model: ModelFiles | None
    """This is None when an external server takes text."""
    template_kwargs: dict[str, Any]
    parser: str
    envs: tuple[EnvPlan, ...]
    trains: bool = True
    reasoning: Any = None
    """This is Atropos's ReasoningConfig, for a server that takes text."""
    env_has_own_parser: bool = False
    user_tools: bytes | None = None
    """They stay pickled, since they may refer to the environment's module."""
    snapshots: SnapshotPlan | None = None
    run_api: RunApiConfig | None = None
    """This is set when the run serves /generate."""
    own_weights: OwnWeights | None = None
    overlay: Overlay | None = None
    """The packages of `run.requirements`."""
    supervised: bool = False
    """The ranks learn from given conversations, and no other actor starts."""
    teacher: TeacherPlan | None = None

    @property
    def takes_turns(self) -> bool:
        """Whether the engines and the trainer alternate, so that each may use every core."""
        return self.trains and not self.train.max_staleness and not self.run_api

    @property
    def expects_sandboxes(self) -> bool:
        """If not, the sandbox back end starts only when a reward asks for a sandbox."""
        return any(env.has_tools for env in self.envs)

    def load_parser(self) -> ToolCallParser:
        if self.env_has_own_parser:
            self._import_envs()
        return get_parser(self.parser)

    def install_user_tools(self) -> None:
        if self.user_tools:
            self._import_envs()
            install_tools(pickle.loads(self.user_tools))

    def _import_envs(self) -> None:
        """Importing an environment registers its parsers and tools."""
        for env in self.envs:
            env.source.env_class()


async def set_up_env(
    source: EnvSource, model_folder: Path | None, seed: int, server: "Models | None" = None
) -> Any:
    """Every process uses the same seed, so that all replicas shuffle and split their data alike."""
    random.seed(seed)
    np.random.seed(seed)
    env = source.build(model_folder)
    env.server = server or env.server
    await env.setup()
    return env
