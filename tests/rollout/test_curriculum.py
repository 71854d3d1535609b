"""Which tasks get episodes, and how many."""

import itertools
import json
from collections import Counter
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from environments.outcome import Lost
from environments.scheduling import curriculum
from environments.scheduling.config import CurriculumConfig, RolloutConfig
from environments.scheduling.curriculum import Curriculum
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import TaskFeed
from environments.task import Task
from rollout.config.compose import compose
from rollout.config.resume import shaping_changes
from rollout.errors import ConfigError
from rollout.jobs import env_states
from rollout.jobs.env_states import EnvStates
from rollout.jobs.train import Training
from rollout.preflight.group_plans import check_environments, rollout_of
from rollout.reporting.learning_monitor import LearningMonitor
from rollout.reporting.metrics import plan_metrics
from tests.rollout.test_scheduler import scored, source_of
from train.config import AlgorithmConfig

ON = CurriculumConfig(enabled=True)


class Run:
    def __init__(self, **settings):
        self.rewards = {"trivial": [1] * 8, "hopeless": [0] * 8, "mixed": [0, 1] * 4}
        self.episodes = Counter()
        self.feed = TaskFeed([source_of(itertools.cycle(self.rewards))])
        self.config = RolloutConfig(groups_per_step=1, **settings)

    def start(self, saved=None):
        self.scheduler = Scheduler(self, self.feed, self.config)
        if self.config.curriculum.enabled:
            self.scheduler.curriculum = Curriculum(self.config.curriculum, self.feed, saved)
        return self

    @asynccontextmanager
    async def group(self, task, group_id):
        async def run(episode):
            self.episodes[task.item] += 1
            reward = self.rewards[task.item][episode]
            return Lost("reward", "boom") if reward is None else scored(reward)

        yield run

    async def items(self, steps):
        return [(await self.scheduler.next_batch(0)).groups[0].task.item for _ in range(steps)]


async def test_tasks_without_a_spread_are_run_seldom_and_come_back_when_they_have_one():
    run = Run(curriculum=ON).start()
    counts = Counter(await run.items(300))
    assert 5 < counts["trivial"] < 30 and 5 < counts["hopeless"] < 30
    metrics = run.scheduler.curriculum.take_metrics()
    assert metrics["curriculum/skipped"] == run.scheduler.position - 300
    assert (metrics["curriculum/tasks"], metrics["curriculum/tasks_without_spread"]) == (3, 2)
    assert run.scheduler.ledger.admitted == run.episodes.total() == 2400

    run.rewards["hopeless"][0] = 1
    assert Counter((await run.items(200))[-40:])["hopeless"] >= 17


async def test_a_resumed_run_skips_what_an_unbroken_one_would(monkeypatch):
    monkeypatch.setattr(env_states, "overrides", lambda *_: False)
    unbroken = Run(curriculum=ON).start()
    await unbroken.items(20)
    saved = await EnvStates(unbroken.feed).save(20, unbroken.scheduler, None)
    saved, resumed = json.loads(json.dumps(saved)), Run(curriculum=ON)
    await EnvStates(resumed.feed).restore(20, unbroken.scheduler.position, saved)
    assert await resumed.start(saved["curriculum"]).items(60) == await unbroken.items(60)


async def test_lost_episodes_say_nothing_about_their_task():
    run = Run(curriculum=ON, max_lost_share=0.99).start()
    run.rewards["trivial"] = [1] + [None] * 7
    await run.items(2)
    tasks = run.scheduler.curriculum.save()["tasks"].values()
    assert [(task["name"], task["recent"], task["chance"]) for task in tasks] == [
        ("'hopeless'", [(0, 0, 8)], 0.5 ** (8 / 3)),
        ("'mixed'", [(0, 4, 8)], 1),
    ]


async def test_the_backlog_is_never_skipped():
    run = Run(curriculum=ON).start()
    await run.items(20)
    for _ in range(10):
        run.feed.sources[0].env.backlog = ["trivial"]
        assert (await run.items(2))[0] == "trivial"


async def test_tasks_past_the_limit_are_always_run(monkeypatch, caplog):
    monkeypatch.setattr(curriculum, "MAX_TASKS", 1)
    counts = Counter(await Run(curriculum=ON).start().items(40))
    assert counts["hopeless"] >= counts["mixed"] > 3 * counts["trivial"]
    assert caplog.text.count("The curriculum keeps 1 tasks") == 1


def test_an_item_without_a_repr_is_known_by_its_fields():
    class Item:
        def __init__(self, answer):
            self.answer = answer

    items = [Item(1), Item(1), Item(2)]
    one, same, other = (TaskFeed([source_of([])]).key_of(Task(item)) for item in items)
    assert one == same != other


async def test_a_group_grows_only_if_its_first_episodes_differ_or_are_lost():
    run = Run(first_episodes=3).start()
    run.rewards["hopeless"][1] = None
    batches = [await run.scheduler.next_batch(0) for _ in range(3)]
    assert run.episodes == {"trivial": 3, "hopeless": 8, "mixed": 8}
    assert [plan_metrics(b, run.config)["groups/stopped_early"] for b in batches] == [1, 0, 0]
    ledger = run.scheduler.ledger
    assert (ledger.admitted, ledger.trained, ledger.lost) == (19, 18, 1)


FORKS, STOPS, SKIPS = "fork_turns=2", "first_episodes=2", "curriculum.enabled=true"


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        ("curriculum.half_life=8", "no effect without rollout.curriculum.enabled=true"),
        ("fork_width=4", "no effect without rollout.fork_turns"),
        ("first_episodes=8", "must be below group_size=8"),
        ("fork_turns=[2,2]", "must rise"),
        ("fork_turns=[1,2,3]", "multiple of 8, from 16, not 8"),
        (f"{FORKS} rollout.fork_width=3", "multiple of 3, from 6, not 8"),
        (f"{FORKS} rollout.{STOPS}", "unset first_episodes or fork_turns"),
        (f"{FORKS} algorithm=gspo", "ratio=sequence"),
        (f"{FORKS} algorithm.average=episodes", "Set it to tokens or constant"),
        (f"{FORKS} sandbox=modal", "with sandbox=modal, a sandbox cannot be saved"),
        (f"{FORKS} sandbox.isolate=false", "with sandbox.isolate=false, a sandbox cannot"),
        (f"{SKIPS} algorithm=distill", "curriculum.enabled acts on rewards"),
        (f"{STOPS} run_api.url=http://127.0.0.1:1", "cannot steer the groups"),
    ],
)
def test_settings_that_could_not_work_are_refused(overrides, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Training.check(compose(f"rollout.{overrides}".split()))


@pytest.mark.parametrize(
    ("setting", "trait", "complaint"),
    [
        ({"first_episodes": 2}, {"collects": True}, "builds its groups itself"),
        ({"first_episodes": 2}, {"compute_group_reward": print}, "need the whole group"),
        ({"fork_turns": 2}, {"has_own_agent": True}, "runs its own agent"),
        ({"fork_turns": 2}, {"mcp_servers": {"git": 1}}, "has MCP servers"),
        ({"fork_turns": 2}, {"max_agent_turns": 2}, "ends by turn 2"),
    ],
)
def test_environments_that_cannot_follow_the_plan_are_refused(setting, trait, complaint):
    usual = {"collects": False, "has_own_agent": False, "mcp_servers": None, "max_agent_turns": 3}
    env = SimpleNamespace(name="toy", weight=0, **usual | trait)
    env.env = env.config = env
    prepared = SimpleNamespace(
        feed=SimpleNamespace(sources=[env]), plan=SimpleNamespace(envs=[env])
    )
    config = SimpleNamespace(rollout=RolloutConfig(**setting))
    check_environments(config, prepared)
    env.weight = 1
    with pytest.raises(ConfigError, match=f"cannot be used: toy .*{complaint}"):
        check_environments(config, prepared)


def test_other_jobs_say_that_they_roll_out_plain_groups(caplog):
    config = SimpleNamespace(rollout=RolloutConfig(fork_turns=[2], curriculum=ON))
    assert rollout_of("train", config) is config.rollout
    assert rollout_of("process", config) == RolloutConfig()
    assert "does not use rollout.curriculum.enabled or rollout.fork_turns" in caplog.text


def test_a_run_from_before_these_settings_resumes_unchanged():
    now = compose([]).model_dump(mode="json")
    before = json.loads(json.dumps(now))
    for key in ("curriculum", "first_episodes", "fork_turns", "fork_width"):
        del before["rollout"][key]
    del before["algorithm"]["credit"]
    assert shaping_changes(before, now) == []


def test_turn_credit_without_turn_rewards_is_pointed_out_once(caplog):
    monitor = LearningMonitor(1, AlgorithmConfig(credit="turn"))
    metrics = {"groups/uniform": 0, "episodes/cut_off": 0, "episodes/scored": 8}
    monitor.observe(metrics | {"reward/turn_rewards": 0}, 1)
    assert not caplog.text
    for _ in range(2):
        monitor.observe(metrics, 1)
    assert caplog.text.count("credit=turn changes nothing") == 1
