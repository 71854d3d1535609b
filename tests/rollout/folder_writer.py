"""Writes a run folder as the driver does. As a program, it goes on until it is killed."""

import asyncio
import json
import os
import sys
from functools import cache
from itertools import count

from rollout.storage.remote import lease, log_parts, remote_copy
from rollout.storage.run_folder import RunFolder
from train.checkpoint_base import base_of

QUICK = [(remote_copy, "PUSH_SECONDS", 0.005), (log_parts, "WHOLE_BYTES", 200)]
SHARDS = ("model/weights", "optimizer/.metadata", "optimizer/shard")


@cache
def values(*overrides):
    from rollout.config.compose import compose

    return compose(overrides).model_dump(mode="json")


def batch(step):
    return [{"scores": [step, number], "tokens": [[step] * 1000]} for number in range(3)]


def shard(step):
    return f"{step:8}" * 4000


def write_base(folder, draft):
    """As a trainer with a KL term does."""
    (draft / "learner.json").write_text(json.dumps({"adapter": None, "base": "base"}))
    if not folder.has_base:
        (draft / "base").mkdir()
        (draft / "base/weights").write_text(shard(0))


async def write_steps(
    folder, steps, checkpoints=(), keep=None, keep_groups=None, best=None, with_base=False
):
    for step in steps:
        if step:
            folder.add_groups(step, batch(step))
        if step % 2 == 0:
            folder.add_evaluation(step, [{"task": step}])
        folder.add_env_state(step, {"level": step})
        folder.add_metrics({"step": step, "data/position": 10 * step})
        if step in checkpoints:
            async with folder.new_checkpoint(step, 10 * step, keep, keep_groups, best) as path:
                for name in SHARDS:
                    (path / name).parent.mkdir(exist_ok=True)
                    (path / name).write_text(shard(step))
                if with_base:
                    write_base(folder, path)


def check_whole(folder):
    """Returns the last step."""
    steps, saved = [line["step"] for line in folder.metrics()], folder.progress()[0]
    assert steps == list(range(len(steps)))
    if folder.checkpoint:
        assert saved in steps
        assert all((folder.checkpoint / name).read_text() == shard(saved) for name in SHARDS)
        if base := base_of(folder.checkpoint):
            assert (base / "weights").read_text() == shard(0)
    assert all(folder.groups(step) == batch(step) for step in steps[saved + 1 :])
    assert all(folder.env_state(step) == {"level": step} for step in steps[saved:])
    return len(steps) - 1


def announced(first):
    """Prints this process's id before each step."""
    for step in count(first):
        os.write(1, b"%d\n" % os.getpid())
        yield step


def write_until_killed(location, config):
    folder = RunFolder.at(location)
    with folder.writing(config):
        first = check_whole(folder) + 1
        asyncio.run(write_steps(folder, announced(first), range(3, 10**6, 3), 2, 1, None, True))


if __name__ == "__main__":
    # Forks a writer for each line, which spares the tests an interpreter's start for each kill.
    import tests.rollout.bucket  # noqa: F401

    for module, name, value in [*QUICK, (lease, "TERM_SECONDS", 0.05)]:
        setattr(module, name, value)
    for line in sys.stdin:
        location, os.environ["XDG_CACHE_HOME"], config = json.loads(line)
        if not (child := os.fork()):
            write_until_killed(location, config)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
