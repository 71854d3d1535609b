"""Slow episodes under the real scheduler, on a clock that jumps to the next timer."""

import asyncio
import itertools
import json
import math
import random
import selectors
from collections import Counter
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from environments.hermes_base_env import HermesAgentBaseEnv
from environments.outcome import Scored, TokenSequence
from environments.scheduling import stragglers
from environments.scheduling.config import RolloutConfig
from environments.scheduling.ledger import Ledger
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import TaskFeed
from environments.task import Task
from rollout.config.compose import compose
from rollout.errors import ConfigError
from rollout.jobs import env_states
from rollout.jobs.algorithms import judging_whole_groups
from rollout.jobs.train import Training
from rollout.reporting.metrics import late_metrics, staleness_metrics
from tests.rollout.test_scheduler import source_of
from train.config import AlgorithmConfig
from train.samples import read_samples

STALENESS = 4
FAST, SLOW = 3, 4


class JumpingLoop(asyncio.SelectorEventLoop):
    now = 0.0

    def __init__(self):
        super().__init__(selector := selectors.SelectSelector())
        selector.select = self._jump

    def _jump(self, seconds):
        self.now += seconds
        return []

    def run_in_executor(self, executor, function, *args):
        (done := self.create_future()).set_result(function(*args))
        return done

    def time(self):
        return self.now


@pytest.fixture(autouse=True)
def _few_polls(monkeypatch):
    monkeypatch.setattr(stragglers, "POLL_SECONDS", 0.25)


def simulated(work):
    with asyncio.Runner(loop_factory=JumpingLoop) as runner:
        return runner.run(work)


class Run:
    """An episode's first token says whether it is slow. Its second is sampled when it ends."""

    def __init__(self, is_slow, reward=lambda slow, number: number, slow_seconds=100, **settings):
        self.is_slow, self.reward, self.slow_seconds = is_slow, reward, slow_seconds
        usual = {"stragglers": "carry", "group_size": 4, "groups_per_step": 4}
        self.config, self.version, self.started = RolloutConfig(**usual | settings), 0, Counter()
        self.feed = TaskFeed([source_of(itertools.count())])
        self.feed.sources[0].env.make_task = lambda item, tools=None: Task(item)
        self.scheduler, self.batches = Scheduler(self, self.feed, self.config), []

    @asynccontextmanager
    async def group(self, task, group_id):
        async def run(number):
            self.started[task.item, number] += 1
            began, slow = self.version, self.is_slow(task.item, number)
            await asyncio.sleep(self.slow_seconds if slow else 1)
            ids, versions = [SLOW if slow else FAST, 0], [[1, began], [2, self.version]]
            sequence = TokenSequence([9, *ids], [-100, *ids], [1, -1, -1], [], 1.0, versions)
            return replace(
                Scored(self.reward(slow, number), [sequence], 1, False, 0, 0), turns=number
            )

        yield run

    async def steps(self, count, ends=False, learn=None):
        async with aclosing(self.scheduler):
            for left in reversed(range(count)):
                ahead = min(STALENESS, left) if ends else STALENESS
                batch = await self.scheduler.next_batch(ahead, is_last=ends and not left)
                batch.bound_staleness(self.version - STALENESS)
                self.batches.append(batch)
                admitted, *rest = list(self.scheduler.ledger_metrics().values())[:5]
                assert admitted == sum(rest)
                assert staleness_metrics(batch, self.version)["staleness/max"] <= STALENESS
                if learn:
                    learn([s for g in batch.data for s in read_samples(g, AlgorithmConfig())])
                await asyncio.sleep(1)
                self.version += 1
        return asyncio.get_running_loop().time()

    @property
    def trained(self):
        groups = (group for batch in self.batches for group in batch.groups)
        return Counter((group.task.item, each.turns) for group in groups for each in group.scored)


def one_in(count, seed=0):
    return lambda item, number: random.Random(f"{seed} {item} {number}").random() < 1 / count


def test_steps_go_on_and_every_slow_episode_is_trained_once():
    carrying, waiting = Run(one_in(50)), Run(one_in(50), stragglers="wait")
    assert simulated(carrying.steps(100, ends=True)) < 210 < 1000 < simulated(waiting.steps(100))
    assert carrying.trained == carrying.started and len(carrying.started) == 1600
    assert carrying.scheduler.ledger == Ledger(admitted=1600, trained=1600)


def test_a_late_episode_is_judged_by_its_own_group_and_only_its_fresh_tokens_are_trained():
    run = Run(lambda item, number: (item, number) == (9, 3), slow_seconds=20)
    simulated(run.steps(30))
    (batch,) = (batch for batch in run.batches if len(batch.groups) == 5)
    assert batch.data[-1]["group_overrides"]["group_id"] == "group-9.late"
    (sample,) = read_samples(
        json.loads(json.dumps(batch.data[-1])), AlgorithmConfig(advantage="centred")
    )
    assert (sample.sampled.tolist(), sample.advantages.tolist()) == ([False, False, True], [1.5])
    assert sample.episode_share == 1
    assert late_metrics(batch) == {"episodes/late": 1, "staleness/left_out_share": 1 / 34}
    assert not batch.groups[-1].is_uniform


def test_tokens_of_unknown_age_carry_no_loss_in_a_late_group():
    group = {"tokens": [[1, 2]], "masks": [[-100, 2]], "inference_logprobs": [[1, -1]]}
    group |= {"scores": [1], "group_overrides": {"oldest_version": 0}}
    assert not read_samples(group, AlgorithmConfig())[0].sampled.any()


@pytest.mark.parametrize(("seed", "start"), [(0, 0.02), (1, 0.05), (2, 0.3)])
def test_the_policy_learns_an_answer_that_is_right_and_slow(seed, start):
    rng, logit = random.Random(seed), [math.log(start / (1 - start))]

    def chance():
        return 1 / (1 + math.exp(-logit[0]))

    def learn(samples):
        for sample in (sample for sample in samples if sample.sampled[1]):
            logit[0] += 0.1 * sample.advantages[0] * ((sample.tokens[1] == SLOW) - chance())

    run = Run(lambda *_: rng.random() < chance(), lambda slow, _: float(slow), slow_seconds=20)
    simulated(run.steps(100, learn=learn))
    assert chance() > 0.9


def test_where_many_episodes_are_slow_a_step_waits_for_them():
    run = Run(lambda item, number: item >= 8 and number < 2, lambda *_: 0)
    assert simulated(run.steps(8)) > 100


def test_carrying_goes_on_again_once_slowness_has_stopped_paying(caplog):
    run = Run(one_in(20), lambda slow, _: float(slow == (run.version < 30)), slow_seconds=10)
    simulated(run.steps(100))
    late = [late_metrics(batch)["episodes/late"] for batch in run.batches]
    assert sum(late[25:35]) == 0 < sum(late[80:])
    assert caplog.text.count("Slow episodes earn 1 more") == 1


@pytest.mark.parametrize("why", ["hooks", "first_episodes", "too few"])
def test_a_group_that_cannot_be_split_is_carried_whole(why):
    slow = {1, 2, 3} if why == "too few" else {3}
    settings = {"first_episodes": 2} if why == "first_episodes" else {}
    run = Run(lambda item, number: item == 9 and number in slow, slow_seconds=20, **settings)
    run.scheduler.stragglers.kept_whole = [0] if why == "hooks" else []
    simulated(run.steps(40))
    (group,) = (group for batch in run.batches for group in batch.groups if group.task.item == 9)
    assert (group.is_late, len(group.scored), group.elsewhere) == (True, 4, [])
    assert min(len(batch.groups) for batch in run.batches) == 4


def test_hooks_that_see_a_group_keep_it_whole():
    class Plain(HermesAgentBaseEnv):
        get_next_item = format_prompt = compute_reward = None

    hooks = [{}, {"postprocess_histories": print}, {"compute_group_reward": print}]
    envs = [object.__new__(type("Env", (Plain,), own)) for own in hooks]
    feed = SimpleNamespace(sources=[SimpleNamespace(env=env) for env in envs])
    assert judging_whole_groups(feed) == {1, 2}


def test_a_run_that_is_resumed_again_and_again_trains_each_episode_once(monkeypatch):
    monkeypatch.setattr(env_states, "overrides", lambda *_: False)

    async def driver(steps, metrics, saved, ends):
        run = Run(one_in(25), slow_seconds=12)
        states, run.scheduler.position = env_states.EnvStates(run.feed), metrics["data/position"]
        await states.restore(1, run.scheduler.position, saved)
        run.scheduler.ledger = Ledger.after(metrics)
        states.resume(run.scheduler, run.config.curriculum)
        await run.steps(steps, ends)
        return run, json.loads(json.dumps(await states.save(1, run.scheduler, None)))

    metrics, saved, trained, carried = {"data/position": 0}, None, Counter(), 0
    for number in range(6):
        run, saved = simulated(driver(7 + 3 * number, metrics, saved, ends=number == 5))
        metrics, trained = run.scheduler.ledger_metrics(), trained + run.trained
        carried += len(saved["carried"])
    assert carried > 5 and len(saved["gains"]["0"]) > len(run.batches)
    assert trained == Counter(itertools.product(range(metrics["data/position"]), range(4)))
    assert metrics["ledger/admitted"] == metrics["ledger/trained"] == trained.total()


def test_carrying_needs_staleness():
    with pytest.raises(ConfigError, match=r"needs train\.max_staleness=1 or more"):
        Training.check(compose(["rollout.stragglers=carry"]))
