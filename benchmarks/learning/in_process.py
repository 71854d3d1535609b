"""Trains in one process, without Ray: the real scheduler, sandboxes, back end and learner."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

import torch

from actors.engines.transformers_backend import TransformersBackend
from environments.episode import workspaces
from environments.episode.scoring import score_here
from environments.evaluation import summarise
from environments.models.managed_server import AppendOnlyServer, inline_reader
from environments.models.manager import Models
from environments.models.sampling import Completion, Sampling
from environments.scheduling import local
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.curriculum import Curriculum
from environments.scheduling.distillation import Distillation
from environments.scheduling.evaluation import run_eval_tasks
from environments.scheduling.scheduler import Scheduler
from rollout.config.compose import compose
from rollout.config.schema import Config
from rollout.preflight.demonstrations import ask_teacher, encode_demonstrations
from rollout.preflight.prepare import Prepared, prepare
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder
from train.allocator import keep_freed_memory
from train.learner import Learner
from train.loss import Objective
from train.models import Model, load_model, new_model
from train.policy import Policy
from train.warm_start import warm_start


class Run:
    def __init__(self, config: Config, prepared: Prepared, start: Path) -> None:
        """`start` keeps the warm-started model for further runs."""
        plan, model, self._feed = prepared.plan, prepared.model, prepared.feed
        assert model
        self._config, self._files = config, model.files
        if not (start / "tokenizer.json").exists():
            self._save(_warm_started(config, prepared), start)
        self._learner = Learner(load_model(start), plan.train, Objective(plan.algorithm))
        self._served = load_model(start)
        backend = partial(TransformersBackend, plan.engine, model.folder, plan.seed)
        self._engine = backend(self._served)
        self._teacher = backend(load_model(plan.teacher.weights.source)) if plan.teacher else None

        env = self._feed.sources[0].env
        sampler = SimpleNamespace(sample=self._sample, config=SimpleNamespace(model_name=""))
        open_server = partial(
            AppendOnlyServer,
            sampler,
            model.tokenizer,
            bridge=model.bridge,
            read_reply=inline_reader(plan.load_parser()),
            context_length=plan.engine.context_length,
        )
        env.server = Models(open_server)
        workspaces.configure(config.sandbox, env.config.terminal_timeout)
        dispatcher = local.LocalDispatcher(env, partial(local.run_leg, env, scorer=score_here))
        self.scheduler = Scheduler(dispatcher, self._feed, config.rollout)
        distillation = Distillation(self._score, plan.algorithm.uses_reward)
        self.scheduler.algorithm = distillation if self._teacher else Algorithm()
        if config.rollout.curriculum.enabled:
            self.scheduler.curriculum = Curriculum(config.rollout.curriculum, self._feed)
        self._resamples = plan.algorithm.max_resamples * plan.algorithm.dynamic_sampling
        self._gather_seconds = 0.2 if plan.expects_sandboxes else 0.02
        self._sampled = self.tokens = 0
        """The tokens that were sampled for training."""

    @property
    def episodes(self) -> int:
        return self.scheduler.ledger.admitted

    async def step(self) -> float:
        """Returns the batch's mean reward."""
        before = self._sampled
        batch = await self.scheduler.next_batch(0, self._resamples)
        self.tokens += self._sampled - before
        self._learner.step(batch.data)
        self._served.load_state_dict(self._learner.model.state_dict())
        return fmean(reward for group in batch.groups for reward in group.rewards)

    async def held_out_success(self) -> float:
        at_once = self._config.rollout.max_episodes
        return summarise(await run_eval_tasks(self.scheduler, self._feed, at_once))["eval/success"]

    def save(self, folder: Path) -> None:
        self._save(self._served, folder)

    def close(self) -> None:
        for backend in filter(None, (self._engine, self._teacher)):
            backend.close()
        workspaces.close_all()

    def _save(self, model: Model, folder: Path) -> None:
        model.save_pretrained(folder)
        self._files.without("config.json").unpack(folder)

    async def _sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        # The back end decodes what is waiting, so requests that trickle in would each go alone.
        await asyncio.sleep(-time.monotonic() % self._gather_seconds)
        completion = await self._engine.sample(prompt_ids, sampling)
        self._sampled += len(completion.token_ids)
        return completion

    async def _score(self, sequences: list[list[int]]) -> list[list[float]]:
        assert self._teacher
        return await asyncio.gather(*map(self._teacher.score, sequences))


@asynccontextmanager
async def training(overrides: Sequence[str], start: Path) -> AsyncIterator[Run]:
    keep_freed_memory()
    config = compose(["engine=transformers", *overrides])
    with temporary_folder("model") as temp:
        folder = RunFolder.at(None, "train")
        prepared = await prepare(config, folder, Path(temp), trains=True, checks_disk=False)
        with closing(Run(config, prepared, start)) as run:
            async with aclosing(run.scheduler):
                yield run


def _warm_started(config: Config, prepared: Prepared) -> Model:
    settings, model = config.model.warm_start, prepared.model
    assert settings and model
    torch.set_num_threads(config.train.threads or 1)
    torch.manual_seed(config.run.seed)
    shown = ask_teacher(settings, settings.steps * settings.batch_size, config.run.seed)
    examples = encode_demonstrations(shown, model.tokenizer, model.bridge)
    made = new_model(model.folder)
    list(warm_start(Policy(made, config.train), examples, settings))
    return made
