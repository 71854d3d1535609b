"""A run that is resumed after any step trains on what an unbroken one would."""

import json
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest import mock

import cloudpickle
import pytest

from environments.atropos.hosted import hosted
from environments.atropos.uncalled_hooks import uncalled_on_cluster, uncalled_warning
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.outcome import scored_data_group
from environments.scheduling.config import RolloutConfig
from environments.scheduling.groups import Collected
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import Source, TaskFeed
from rollout.errors import RunError
from rollout.jobs.env_states import EnvStates
from tests.rollout.test_scheduler import scored


class Counting(HermesAgentBaseEnv):
    drawn = 0

    async def get_next_item(self):
        self.drawn += 1
        return self.drawn

    def format_prompt(self, item):
        return str(item)

    async def compute_reward(self, item, result, ctx):
        return 0


class Curriculum(Counting):
    """Its level comes from the results, so no replay of its draws could find it."""

    level = 0

    async def get_next_item(self):
        return await super().get_next_item(), self.level

    async def postprocess_histories(self, group):
        self.level += 1
        return group

    def save_checkpoint(self, step, data=None):
        super().save_checkpoint(step, {"level": self.level, "drawn": self.drawn})


class Revisiting(Counting):
    async def postprocess_histories(self, group):
        if (name := group["group_overrides"]["group_id"]).startswith("group"):
            self.backlog.append(f"again {name}")
        return group


class Seeded(Counting):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.backlog += ["first", "second", "third", "fourth"]


@asynccontextmanager
async def group(task, group_id):
    async def run_episode(episode):
        return scored(episode)

    yield run_episode


async def collect(task, size):
    backlog = [f"again {task.item}"] if isinstance(task.item, int) else []
    data = scored_data_group([scored(0), scored(1)], "", 1.0)
    return Collected([data], backlog=list(map(cloudpickle.dumps, backlog)))


class Driver:
    def __init__(self, env_class, collects=False):
        config = HermesAgentEnvConfig(enabled_toolsets=[])
        self.env = hosted(env_class, config, env_class.config_init()[1])
        self.feed = TaskFeed([Source("toy", self.env, 1, collects)])
        self.states = EnvStates(self.feed)

    async def train(self, steps, staleness, step=0, position=0, saved=None):
        """Returns the items trained, and the arguments with which a later driver resumes."""
        await self.states.restore(step, position, saved)
        dispatcher = SimpleNamespace(group=group, collect=collect)
        scheduler = Scheduler(dispatcher, self.feed, RolloutConfig(group_size=2, groups_per_step=2))
        batches = [await scheduler.next_batch(staleness) for _ in range(steps)]
        runtime = SimpleNamespace(save_replicas=mock.AsyncMock(return_value={}))
        saved = json.loads(json.dumps(await self.states.save(step + steps, scheduler, runtime)))
        await scheduler.aclose()
        items = [each.task.item for batch in batches for each in batch.groups]
        return items, (step + steps, scheduler.position, saved)


async def test_a_curriculum_keeps_its_level():
    _, resume = await Driver(Curriculum).train(3, 0)
    items, _ = await Driver(Curriculum).train(1, 0, *resume)
    assert items == [(7, 6), (8, 6)]


async def test_the_items_in_flight_are_neither_skipped_nor_drawn_twice():
    trained, resume = [], ()
    for _ in range(4):
        items, resume = await Driver(Curriculum).train(1, 2, *resume)
        trained += [number for number, _ in items]
        assert resume[1] == len(trained)
    assert trained == list(range(1, 9))


@pytest.mark.parametrize("staleness", [0, 2])
@pytest.mark.parametrize(
    ("env_class", "collects"), [(Revisiting, False), (Counting, True), (Seeded, False)]
)
async def test_every_backlog_item_is_trained_once(env_class, collects, staleness):
    trained, resume = [], ()
    for _ in range(12):
        items, resume = await Driver(env_class, collects).train(1, staleness, *resume)
        trained += items
    numbers = [item for item in trained if isinstance(item, int)]
    assert numbers == list(range(1, len(numbers) + 1))
    assert len(set(trained)) == len(trained)
    expected = {
        Revisiting: {f"again group-{n}" for n in range(6)},
        Counting: {f"again {n}" for n in range(1, 7)},
        Seeded: {"first", "second", "third", "fourth"},
    }
    assert expected[env_class] <= set(trained)


async def test_an_environment_without_state_saves_nothing():
    assert (await Driver(Counting).train(2, 2))[1] == (2, 4, None)


async def test_a_state_that_cannot_be_saved_is_named_and_the_run_goes_on(caplog):
    driver = Driver(Curriculum)
    driver.env.drawn = mock.MagicMock()
    _, resume = await driver.train(1, 0)
    assert "Curriculum.save_checkpoint raised TypeError" in caplog.text
    await Driver(Curriculum).train(1, 0, *resume)
    assert "Step 1 has no saved state" in caplog.text


async def test_a_backlog_item_that_does_not_pickle_is_named(caplog):
    driver = Driver(Seeded)
    driver.env.backlog.append(threading.Lock())
    await driver.train(1, 0)
    assert "An item that waits to be trained does not pickle" in caplog.text


@pytest.mark.parametrize(
    ("broken", "words"),
    [
        ({"driver": {"0": {"env_checkpoints/env/step-1.json": ""}}}, "load_checkpoint raised JSON"),
        ({"waiting": [{"id": "group-3", "item": ""}]}, "the item of group-3 does not unpickle"),
    ],
)
async def test_a_state_that_cannot_be_loaded_stops_the_resume(broken, words):
    _, (step, position, saved) = await Driver(Curriculum).train(1, 0)
    with pytest.raises(RunError, match=words):
        await Driver(Curriculum).train(1, 0, step, position, saved | broken)


def test_hooks_that_a_job_will_not_call_are_named():
    class Busy(Curriculum):
        async def cleanup(self): ...
        async def handle_env(self, item_uuid): ...

    def named(env_class, job, collects):
        return uncalled_warning(
            type(Driver(env_class).env), uncalled_on_cluster(job, collects), job
        )

    assert named(Curriculum, "train", False) is None
    assert named(Busy, "train", True) == "train never calls Busy's handle_env."
    assert named(Busy, "process", False).endswith("handle_env, cleanup, save_checkpoint.")
