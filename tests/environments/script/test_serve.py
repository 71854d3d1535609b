"""`serve` against the real run-api, with the test as the trainer."""

import asyncio
import itertools
import json
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from environments.atropos.run_api import RunApiBatches
from environments.atropos.script.settings import read_settings
from environments.data.text_files import InputError
from environments.episode.user_code import cancel
from tests.environments.script.conftest import lines_of
from tests.environments.script.notes_env import NotesEnv
from tests.environments.scripted import QWEN, ScriptedEngine, answer, calling
from tests.model_server import logprob_of
from tests.run_api_server import RunApiServer


@pytest.fixture(scope="module")
def shared_api():
    with RunApiServer() as api:
        yield api


@pytest.fixture
def api(shared_api):
    shared_api.reset()
    return shared_api


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.01)


class Counting(NotesEnv):
    """Items are numbers. Those from `held_from` on, and evaluations, wait to be released."""

    held_from = 1000

    async def setup(self):
        await super().setup()
        self.numbers = itertools.count()
        self.started, self.cancelled, self.evaluated, self.cleanups = [], [], [], 0
        self.items_go, self.evaluation_goes = asyncio.Event(), asyncio.Event()

    async def get_next_item(self):
        return next(self.numbers)

    async def collect_trajectories(self, item):
        self.started.append(item)
        try:
            if item >= self.held_from:
                await self.items_go.wait()
        except asyncio.CancelledError:
            self.cancelled.append(item)
            raise
        return {"tokens": [[1, item]] * 2, "masks": [[-100, item]] * 2, "scores": [0, 1]}, []

    async def evaluate(self):
        self.evaluated.append(self.curr_step)
        await self.evaluation_goes.wait()

    async def cleanup(self):
        self.cleanups += 1

    def save_checkpoint(self, step, data=None):
        super().save_checkpoint(step, {"saved_at": step})


@asynccontextmanager
async def serving(env_class, api, model, flags="", batch_size=2, start=0, **trainer_options):
    trainer = RunApiBatches(api.url, batch_size, 100_000, **trainer_options)
    await trainer.register(start, 50)
    given = f"--env.rollout_server_url {api.url} --openai.base_url {model.url} {flags}"
    settings = read_settings(env_class, "serve", given.split())
    env = env_class(settings.env, settings.servers)
    job = asyncio.create_task(env.env_manager())
    try:
        await until(lambda: hasattr(env, "status_dict") or job.done())
        yield env, trainer, job
    finally:
        await cancel([job])


def items_of(batch):
    return [group["tokens"][0][1] for group in batch]


async def test_exact_tokens_reach_the_trainer(api, model, tmp_path):
    tokenizer = QWEN.tokenizer()
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    right, wrong, done = ScriptedEngine(
        [
            calling(("terminal", {"command": "echo elm >> note.txt"})),
            calling(("terminal", {"command": "echo oak >> note.txt"})),
            answer("Done."),
        ]
    ).replies
    first_replies = itertools.cycle([right, wrong])
    model.policy = lambda request: (
        done if 'note.txt"}' in tokenizer.decode(request.body["input_ids"]) else next(first_replies)
    )
    flags = f"""--openai.server_type sglang --env.tokenizer_name {tmp_path}/tokenizer
        --env.words ["elm"] --env.total_steps 1 --env.data_path_to_save_groups sent/groups.jsonl"""
    async with serving(NotesEnv, api, model, flags) as (_, trainer, job):
        await job
        (group,) = await trainer.next_batch()
    assert sorted(group["scores"]) == [0, 1]
    assert "placeholder_tokens" not in group["group_overrides"]
    rows = zip(
        *(group[n] for n in ("tokens", "masks", "inference_logprobs", "scores")), strict=True
    )
    for tokens, masks, logprobs, score in rows:
        assert [mask for mask in masks if mask != -100] == (right if score else wrong) + done
        assert logprobs == [1.0 if mask == -100 else logprob_of(mask) for mask in masks]
        assert tokens[: -len(done)] in [request.body["input_ids"] for request in model.requests]
    assert lines_of("sent/groups.jsonl")[0]["tokens"] == group["tokens"]


async def test_the_command_warns_that_placeholders_teach_nothing(api, run):
    trainer = RunApiBatches(api.url, 2, 100)
    await trainer.register(0, 1)
    flags = ("--env.rollout_server_url", api.url, "--env.ensure_scores_are_not_same", "false")
    ended = await asyncio.to_thread(run, NotesEnv, "serve", *flags, "--env.total_steps", 1)
    assert (ended.status, "no trainer can learn" in ended.err) == (0, True)
    (group,) = await trainer.next_batch()
    assert (group["scores"], group["masks"]) == ([1, 1], [[-100], [-100]])
    assert group["group_overrides"]["placeholder_tokens"] is True


async def test_it_idles_on_a_full_queue_and_ends_with_the_last_step(api, model):
    flags = "--env.total_steps 4 --env.max_batches_offpolicy 2"
    async with serving(Counting, api, model, flags) as (env, trainer, job):
        await until(lambda: env.status_dict["queue_size"] == 2)
        await asyncio.sleep(0.5)
        assert env.started == [0, 1]
        batches = [items_of(await trainer.next_batch()) for _ in range(4)]
        await job
    assert batches == [[0], [1], [2], [3]]
    assert env.cleanups == len(env.started) == 4


@pytest.mark.parametrize(("mode", "at_once"), [("STOP_TRAIN", 0), ("LIMIT_TRAIN", 2), ("NONE", 4)])
async def test_eval_handling(api, model, mode, at_once):
    class Held(Counting):
        held_from = 1

    flags = f"""--env.eval_handling {mode} --env.steps_per_eval 1 --env.max_num_workers 4
        --env.total_steps 50 --env.max_batches_offpolicy 0"""
    async with serving(Held, api, model, flags) as (env, trainer, _):
        await until(lambda: len(env.started) == 5)
        await trainer.next_batch()
        await until(lambda: env.evaluated == [1])
        assert env.cancelled == ([1, 2, 3, 4] if mode == "STOP_TRAIN" else [])

        env.items_go.set()
        env.items_go.clear()
        await until(lambda: len(env.started) == 5 + at_once)
        await asyncio.sleep(0.5)
        assert len(env.started) == 5 + at_once

        env.evaluation_goes.set()
        await until(lambda: len(env.started) == 9)
        assert env.started[5:] == ([1, 2, 3, 4] if mode == "STOP_TRAIN" else [5, 6, 7, 8])


async def test_checkpoints_and_the_last_evaluation_survive_a_jump_of_steps(api, model):
    flags = "--env.total_steps 3 --env.steps_per_eval 3"
    async with serving(Counting, api, model, flags, checkpoint_interval=2) as (env, trainer, job):
        env.evaluation_goes.set()
        await until(lambda: env.status_dict["queue_size"] == 3)
        await trainer.next_batch()
        await job
    assert env.evaluated == [3]
    saved = Path("checkpoints/env_checkpoints/notes_0/step-2.json")
    assert json.loads(saved.read_text()) == {"saved_at": 2}

    api.reset()
    async with serving(Counting, api, model, "--env.total_steps -1", start=2) as (env, _, _):
        assert (env.saved_at, env.config.total_steps) == (2, 50)


@pytest.mark.parametrize("loop_turns", range(8))
async def test_it_stops_when_it_is_cancelled_just_as_a_group_ends(api, model, loop_turns):
    class Interrupted(Counting):
        async def collect_trajectories(self, item):
            def cancel_after(turns):
                loop = asyncio.get_running_loop()
                loop.call_soon(cancel_after, turns - 1) if turns else job.cancel()

            await self.items_go.wait()
            if item == 0:
                cancel_after(loop_turns)
            return await super().collect_trajectories(item)

    async with serving(Interrupted, api, model, "--env.max_num_workers 1") as (env, _, job):
        env.items_go.set()
        await asyncio.wait([job], timeout=60)
        assert job.cancelled()


async def test_slow_failed_and_uniform_groups_are_dropped_and_backlogs_run(api, model):
    class Uneven(Counting):
        async def collect_trajectories(self, item):
            group, _ = await super().collect_trajectories(item)
            if item == 0:
                await asyncio.sleep(600)
            if item == 1:
                raise KeyError(item)
            return (group | {"scores": [1, 1]}, [77]) if item == 2 else (group, [])

    flags = "--env.total_steps 2 --env.max_num_workers 1 --env.worker_timeout 0.3"
    async with serving(Uneven, api, model, flags) as (_, trainer, job):
        await job
        assert [items_of(await trainer.next_batch()) for _ in range(2)] == [[77], [3]]


async def test_worker_timeout_also_drops_a_group_of_the_built_in_episodes(api, model, caplog):
    model.policy = lambda request: asyncio.sleep(600)
    async with serving(NotesEnv, api, model, "--env.worker_timeout 0.3") as (env, _, job):
        await until(lambda: "ran past worker_timeout" in caplog.text)
        assert (job.done(), env.episode_tally.lost) == (False, 0)


async def test_a_group_size_that_fills_no_batch_is_refused(api, model):
    async with serving(Counting, api, model, batch_size=5) as (*_, job):
        with pytest.raises(InputError, match="groups of 2 can never fill"):
            await job
