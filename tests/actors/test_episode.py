"""One attempt at an episode, with the real snapshot keeper and a three-turn agent."""

import asyncio
import contextvars
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.episodes import episode, reward_actor
from actors.episodes.episode import EpisodeRunner, Migrated, WorkerContext
from actors.episodes.parcels import Parcel
from actors.episodes.request import EpisodeRequest
from actors.episodes.reward_actor import RewardActor
from actors.episodes.snapshot_keeper import SnapshotKeeper
from actors.episodes.snapshots import Snapshots
from actors.episodes.stage_clock import EpisodeClock
from actors.episodes.worker import EpisodeWorker
from actors.plan import SnapshotPlan
from actors.rpc.registry import Registry
from environments.agent_loop import AgentResult
from environments.episode.forks import Forked, Stop
from environments.episode.policy_time import agent_seconds, reward_seconds
from environments.outcome import EpisodeLost
from environments.task import Task
from sandboxes.config import SandboxConfig
from sandboxes.interface import BadState, SandboxError
from tests.actors.fakes import handle_of


class Worker:
    def __init__(self, keeper):
        self.turns, self.limits = [], []
        self.pool = mock.Mock(**{"save.return_value": b"files"})
        self.rewards = mock.Mock(**{"score.return_value": (1.0, {}, {}, [])})
        self.pool_handle = handle_of("pool", self.pool)
        registry = Registry(timeout=1)
        registry.update(
            {
                "sandbox pool": [self.pool_handle],
                "reward actor": [handle_of("rewards", self.rewards)],
                "snapshot keeper": [handle_of("keeper", keeper)],
            }
        )
        plan = SimpleNamespace(
            sandbox=SimpleNamespace(lease_seconds=600),
            envs=[SimpleNamespace(reward_timeout=60)],
            trains=False,
        )
        model = SimpleNamespace(open_episode=lambda *args, **options: object())
        snapshots = Snapshots(SnapshotPlan("", 100, 1, 2**20), registry)
        self._context = WorkerContext("worker", plan, registry, model, {}, snapshots)

    async def run(self, resumes=False, start=None, stop=None):
        name = f"g-0.{start.id}" if start else "g-0"
        leg = start and Parcel(start.snapshot), stop and Stop(stop, 2**20)
        where = Task(None), "g", name, None, "pool"
        request = EpisodeRequest(*where, 60, resumes, Parcel(), Parcel(), *leg)
        return await EpisodeRunner(self._context, request, EpisodeClock({})).run()

    async def fork(self, **options):
        with pytest.raises(Forked) as caught:
            await self.run(**options)
        return caught.value.fork

    async def migrate(self, **options):
        self.pool_handle.draining = True
        with pytest.raises(Migrated):
            await self.run(**options)
        self.pool_handle.draining = False

    async def agent_loop(self, task, server, task_id, so_far, after_turn, between_turns):
        result = so_far or AgentResult([])
        self.limits.append(agent_seconds(None))
        while result.turns_used < 3:
            result.turns_used += 1
            self.turns.append(result.turns_used)
            await after_turn(result)
        return result


@pytest.fixture
async def worker(tmp_path, monkeypatch):
    await (keeper := SnapshotKeeper()).start(str(tmp_path))
    worker = Worker(keeper)
    monkeypatch.setattr(episode, "run_agent_loop", worker.agent_loop)
    return worker


async def test_the_sandbox_lives_until_the_reward_is_in(worker):
    worker.pool.attach_mock(worker.rewards.score, "score")
    scored = await worker.run()
    assert (scored.reward, scored.turns, scored.resumed) == (1.0, 3, False)
    assert [name for name, *_ in worker.pool.mock_calls] == ["reserve", "score", "let_go"]


async def test_a_failed_reward_call_loses_the_episode_and_releases_its_sandbox(worker):
    worker.rewards.score.side_effect = OSError("broken")
    with pytest.raises(EpisodeLost) as caught:
        await worker.run()
    assert caught.value.lost.stage == "worker"
    assert worker.rewards.score.call_count == worker.pool.let_go.call_count == 1


async def test_an_episode_on_a_draining_node_resumes_without_repeating_a_turn(worker):
    await worker.migrate()
    assert (await worker.run(resumes=True)).resumed
    assert worker.turns == [1, 2, 3]
    assert worker.pool.lease.call_args.args[-1] == b"files"


async def test_a_saved_outcome_is_not_scored_again(worker):
    await worker.migrate()
    for _ in range(2):
        assert (await worker.run(resumes=True)).reward == 1.0
    assert worker.rewards.score.call_count == 1


async def test_an_episode_starts_over_if_its_sandbox_cannot_be_restored(worker):
    await worker.migrate()
    worker.pool.lease.side_effect = BadState("damaged")
    assert not (await worker.run(resumes=True)).resumed
    assert worker.turns == [1, 1, 2, 3]


async def test_branches_go_on_from_a_fork_that_holds_no_sandbox(worker):
    fork = await worker.fork(stop=2)
    assert (fork.turn, worker.pool.let_go.call_count, worker.rewards.score.call_count) == (2, 1, 0)
    for _ in range(2):
        assert not (await worker.run(start=fork)).resumed
        assert worker.pool.lease.call_args.args[-1] == b"files"
    assert worker.turns == [1, 2, 3, 3]


async def test_a_new_driver_finds_the_same_fork_and_its_branchs_own_snapshot(worker):
    fork = await worker.fork(stop=1)
    await worker.migrate(start=fork)
    assert (again := await worker.fork(resumes=True, stop=1)) == fork
    assert (await worker.run(resumes=True, start=again)).resumed
    assert worker.turns == [1, 2, 3]


async def test_a_branch_whose_own_snapshot_is_bad_goes_back_to_its_fork(worker):
    fork = await worker.fork(stop=1)
    await worker.migrate(start=fork)
    worker.pool.lease.side_effect = [BadState("damaged"), None]
    await worker.run(resumes=True, start=fork)
    assert worker.turns == [1, 2, 2, 3]


async def test_a_fork_comes_a_turn_later_if_the_sandbox_cannot_be_saved(worker):
    worker.pool.save.side_effect = [None, b"files"]
    assert (await worker.fork(stop=1)).turn == 2


async def test_a_sandbox_that_fails_to_save_loses_only_the_snapshot(worker, caplog):
    worker.pool_handle.draining = True
    worker.pool.save.side_effect = SandboxError("too many files to list")
    assert (await worker.run()).reward == 1.0
    assert "could not be saved" in caplog.text and "too many files to list" in caplog.text


async def test_info_that_is_not_json_loses_only_the_saved_outcome(worker, caplog):
    await worker.migrate()
    worker.rewards.score.return_value = (1.0, {(1, 2): "a tuple is no key"}, {}, [])
    assert (await worker.run(resumes=True)).reward == 1.0
    assert "could not be written as JSON" in caplog.text


@pytest.mark.parametrize(("backend", "limits"), [("local", [500, 750]), ("modal", [200, 300])])
async def test_agent_and_reward_get_limits_below_the_episodes_deadline(
    worker, monkeypatch, backend, limits
):
    async def score(*_):
        worker.limits.append(reward_seconds(1800, 0))
        return 1.0

    monkeypatch.setattr(reward_actor, "score", score)
    rewards, actor, context = RewardActor(), EpisodeWorker(), worker._context
    rewards._registry, rewards._envs, actor._context = context.registry, [None], context
    context.plan.sandbox = SandboxConfig(backend=backend, cloud={"lifetime_seconds": 400})
    # As in another process, nothing but the arguments reaches the reward actor.
    worker.rewards.score = lambda *args: asyncio.create_task(
        rewards.score(*args), context=contextvars.Context()
    )
    request = EpisodeRequest(Task(None), "g", "g-0", None, "pool", 1000, False, Parcel(), Parcel())
    assert (await actor.run_episode(request)).reward == 1.0
    assert worker.limits == limits
    await actor.close()
    rewards._folder.cleanup()


@pytest.mark.parametrize(("trains", "kind"), [(True, "ndarray"), (False, "list")])
async def test_only_a_training_run_gets_arrays(worker, trains, kind):
    actor = EpisodeWorker()
    actor._context = worker._context
    actor._context.plan.sandbox, actor._context.plan.trains = SandboxConfig(), trains
    request = EpisodeRequest(Task(None), "g", "g-0", None, "pool", 60, False, Parcel(), Parcel())
    (sequence,) = (await actor.run_episode(request)).sequences
    await actor.close()
    assert type(sequence.tokens).__name__ == kind


async def test_an_episode_that_the_infrastructure_holds_up_is_lost_at_its_deadline(worker):
    actor = EpisodeWorker()
    actor._context = worker._context
    actor._context.plan.sandbox = SandboxConfig()
    worker.pool.reserve = lambda *args: asyncio.Event().wait()
    request = EpisodeRequest(Task(None), "g", "g-0", None, "pool", 0.05, False, Parcel(), Parcel())
    lost = await actor.run_episode(request)
    assert lost.cause == "the episode was in its sandbox stage at rollout.episode_timeout=0.05 s"
    await actor.close()
