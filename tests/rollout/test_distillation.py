"""How groups get their teacher's scores, and what happens when they cannot."""

import asyncio
import math
from types import SimpleNamespace

import pytest

from actors.engines.remote_teacher import RemoteTeacher
from actors.engines.teachers import Teachers
from environments.atropos.collected import episodes_of
from environments.outcome import EpisodeLost, Lost
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.distillation import Distillation
from environments.scheduling.groups import RolloutGroup
from environments.scheduling.scheduler import Batch
from environments.task import Task
from rollout.config.compose import compose
from rollout.config.resume import shaping_changes
from rollout.errors import ConfigError, RunError
from rollout.jobs.train import Training
from rollout.reporting.learning_monitor import LearningMonitor
from tests.actors.fakes import handle_of
from tests.model_server import ModelServer, Response, error
from tests.rollout.test_scheduler import scheduler_of, scored
from train.teacher_config import TeacherConfig

GROUP = {"tokens": [[5, 6, 7, 8, 9]], "masks": [[-100, 6, -100, 8, -100]], "scores": [0.0]}
DOWN = EpisodeLost(Lost("teacher", "it is down"))


async def tenths(sequences):
    return [[-token / 10 for token in ids[1:]] for ids in sequences]


def distilling(*failures, uses_reward=False, **settings):
    left = list(failures)

    async def teacher(sequences):
        if left:
            raise left.pop()
        return await tenths(sequences)

    scheduler = scheduler_of(lambda _: asyncio.sleep(0, scored()), groups_per_step=1, **settings)
    scheduler.algorithm = Distillation(teacher, uses_reward)
    return scheduler


async def test_each_distinct_sequence_is_scored_once_up_to_its_last_sampled_token():
    asked = []
    group = {"tokens": GROUP["tokens"] * 2 + [[1, 2]], "masks": GROUP["masks"] * 2 + [[-100] * 2]}
    algorithm = Distillation(lambda rows: asked.extend(rows) or tenths(rows), False)
    scores = (await algorithm.prepare(group))["ref_logprobs"]
    assert (asked, scores) == ([[5, 6, 7, 8]], [[1, -0.6, 1, -0.8, 1]] * 2 + [[1, 1]])


@pytest.mark.parametrize("row", [[-1, -1], [-1] * 4, [-1, -1, math.nan], [-math.inf] * 3, [2] * 3])
async def test_an_answer_that_is_not_a_logprob_for_each_token_loses_the_group(row):
    with pytest.raises(EpisodeLost, match="teacher"):
        await Distillation(lambda _: asyncio.sleep(0, [row]), False).prepare(GROUP)


@pytest.mark.parametrize(("failures", "lost"), [(1, 0), (2, 2)])
async def test_a_failure_is_retried_and_then_loses_the_group(failures, lost):
    scheduler = distilling(*[DOWN] * failures)
    batch = await scheduler.next_batch(0)
    assert [group["ref_logprobs"] for group in batch.data] == [[[1, -0.2]] * 2]
    assert [each for group in batch.dropped for each in group.lost] == [DOWN.lost] * lost
    assert vars(scheduler.ledger) == {
        "admitted": 2 + lost,
        "trained": 2,
        "filtered": 0,
        "lost": lost,
    }


async def test_a_teacher_that_stays_down_stops_the_run():
    with pytest.raises(RunError, match="at the teacher stage: it is down"):
        await distilling(*[DOWN] * 100).next_batch(0)


async def test_groups_from_a_run_api_are_scored_or_lost_alike():
    async def sent():
        return Batch([RolloutGroup("g", Task(None), [GROUP], episodes_of(GROUP))])

    batch = await distilling(DOWN, DOWN).adopt(sent)
    assert [group.lost for group in batch.dropped] == [[DOWN.lost]]
    assert batch.data == [GROUP | {"ref_logprobs": [[1, -0.6, 1, -0.8, 1]]}]


async def test_one_episode_is_a_group_only_where_the_reward_is_unused():
    assert len((await distilling(group_size=1).next_batch(0)).groups) == 1
    with pytest.raises(RunError, match="under two scored episodes"):
        await distilling(group_size=1, uses_reward=True).next_batch(0)
    alone = ["algorithm=distill", "rollout.group_size=1"]
    Training.check(compose(alone))
    with pytest.raises(ConfigError, match="at least 2"):
        Training.check(compose([*alone, "algorithm.advantage=centred"]))


@pytest.mark.parametrize(("advantage", "warnings"), [("none", 0), ("centred", 1)])
def test_flat_rewards_are_no_reason_to_say_that_nothing_is_learned(advantage, warnings, caplog):
    config = compose(["algorithm=distill", f"algorithm.advantage={advantage}"])
    monitor = LearningMonitor(1, config.algorithm)
    flat = {"groups/uniform": 1, "reward/mean": 0, "episodes/cut_off": 0, "episodes/scored": 1}
    for _ in range(3):
        monitor.observe(flat, groups=1)
    assert len(caplog.records) == caplog.text.count("only the teacher is being") == warnings


def top_k(second, fourth):
    positions = [{}, second, {}, fourth, {}]
    logprobs = [list(map(math.log, top.values())) for top in positions]
    return {"distill_token_ids": [list(map(list, positions))], "distill_logprobs": [logprobs]}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"ref_logprobs": [[0, math.log(0.5), 0, math.log(0.25), 0]]}, [0.5, 0.25]),
        (top_k({1: 0.5, 6: 0.25}, {8: 0.9}), [0.25, 0.9]),
        # Outside the top k: no likelier than the last of them, nor than all that they leave.
        (top_k({1: 0.5, 2: 0.125}, {1: 0.6, 2: 0.3}), [0.125, 0.1]),
        (top_k({1: 1.0}, {8: 1.0}), [1e-6, 1]),
    ],
)
async def test_a_groups_own_scores_are_honoured(given, expected):
    (row,) = (await Distillation(None, False).prepare(GROUP | given))["ref_logprobs"]
    assert [math.exp(row[1]), math.exp(row[3])] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ref_logprobs": [[-1.0] * 4]}, "unshifted"),
        ({"ref_logprobs": [[1.0] * 5]}, "no logprob"),
        ({"distill_logprobs": [[[-1.0]] * 5]}, "`distill_token_ids` needs"),
        (top_k({6: 0.5}, {}), "a sampled token needs"),
    ],
)
async def test_own_scores_that_do_not_line_up_lose_the_group(given, message):
    with pytest.raises(EpisodeLost, match=message):
        await Distillation(None, False).prepare(GROUP | given)


async def test_groups_that_should_bring_scores_and_have_none_stop_the_run():
    with pytest.raises(RunError, match="neither `ref_logprobs` nor"):
        await Distillation(None, False).prepare(GROUP)


@pytest.mark.parametrize(
    ("algorithm", "given", "warning"),
    [
        (Algorithm(), {"ref_logprobs": [[-1] * 5]}, "`ref_logprobs`, which this run does not"),
        (Distillation(tenths, False), {"distill_logprobs": [[]]}, "from_groups=true does"),
        (Distillation(tenths, False), {"generation_params": {"temperature": 0.7}}, "at 0.7"),
        (Distillation(None, False), top_k({6: 1}, {8: 1}) | {"ref_logprobs": [[]]}, "in place of"),
    ],
)
async def test_what_is_not_taken_as_given_is_named_once(algorithm, given, warning, caplog):
    for _ in range(2):
        await algorithm.prepare(GROUP | given)
    assert caplog.text.count(warning) == 1


async def test_a_teachers_death_is_a_failure_to_retry_and_its_replacement_is_awaited():
    handles = [handle_of("teacher 0", SimpleNamespace(score=tenths))]
    handles[0].ray_actor.killed = True
    teachers = Teachers(lambda: [handle for handle in handles if handle.is_ready])
    with pytest.raises(EpisodeLost) as raised:
        await teachers.score([[1, 2]])
    assert (raised.value.lost.stage, raised.value.lost.by_death) == ("teacher", True)
    waiting = asyncio.create_task(teachers.score([[1, 2]]))
    await asyncio.sleep(0)
    handles.append(handle_of("teacher 1", SimpleNamespace(score=tenths)))
    assert await waiting == [[-0.2]]


async def test_work_goes_to_the_teacher_with_the_least():
    def named(name):
        return handle_of(name, SimpleNamespace(score=lambda _: asyncio.sleep(0, name)))

    teachers = Teachers([named("a"), named("b")].copy)
    assert await asyncio.gather(*(teachers.score([[0] * n]) for n in (9, 2, 2))) == ["a", "b", "b"]


@pytest.mark.parametrize(
    "answer",
    [
        error(503),
        error(400, "This model's maximum context length is 8 tokens."),
        Response(200, {"choices": [{"prompt_logprobs": None}]}),
        Response(200, {"choices": [{"prompt_logprobs": [None, {"3": {"logprob": -1}}]}]}),
    ],
)
async def test_a_servers_failure_is_the_teachers(answer):
    with ModelServer(lambda _: answer) as server, pytest.raises(EpisodeLost) as raised:
        await RemoteTeacher(TeacherConfig(base_url=server.url), 30, retries=0).score([[1, 2]])
    assert raised.value.lost.stage == "teacher"


def test_a_resumed_run_may_scale_its_teacher_freely():
    def values(*settings):
        own = (f"algorithm.teacher.{setting}" for setting in settings)
        return compose(["algorithm=distill", *own]).model_dump(mode="json")

    changes = shaping_changes(values("model=a/b"), values("model=a/c", "replicas=4"))
    assert [change.key for change in changes] == ["algorithm.teacher.model"]
