"""A run folder at a URL."""

import asyncio
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import fsspec
import pytest

from environments.data.jsonl import ResultLog
from rollout.errors import ConfigError, RunError
from rollout.storage.remote import lease, log_parts, remote_copy
from rollout.storage.run_folder import RunFolder
from tests.rollout.bucket import Bucket
from tests.rollout.folder_writer import QUICK, check_whole, values, write_steps


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Opens tmp_path/run with a staging folder of its own."""
    numbers = count()
    for module, name, value in [*QUICK, (lease, "TERM_SECONDS", 0.3)]:
        monkeypatch.setattr(module, name, value)

    def open_folder(job="train", scheme="bucket://"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(cache := tmp_path / f"cache-{next(numbers)}"))
        cache.mkdir()
        return RunFolder.at(f"{scheme}{tmp_path}/run", job)

    return open_folder


def files(folder, pattern):
    return sorted(str(path.relative_to(folder)) for path in folder.glob(pattern))


def on_request(monkeypatch, function):
    monkeypatch.setattr(Bucket, "before", staticmethod(function))


async def test_another_machine_fetches_only_what_it_needs(machine, tmp_path):
    first = machine()
    with first.writing(values()):
        await write_steps(first, range(6), checkpoints={2, 4}, keep=2)
    second = machine()
    with second.writing(values()):
        assert (second.id, check_whole(second)) == (first.id, 5)
        assert files(second.path, "[cg]*/step-*") == ["checkpoints/step-4", "groups/step-5.jsonl"]
        await write_steps(second, [6], checkpoints={6}, keep=2)
    run = tmp_path / "run"
    assert files(run, "*/*/driver.json") == [f"checkpoints/step-{n}/driver.json" for n in (4, 6)]
    assert len(files(run, "groups/*")) == 6
    assert ResultLog(run / "metrics.jsonl").read() == second.metrics()
    with first.writing(values()):  # Its staging folder is out of date.
        assert check_whole(first) == 6


async def test_a_base_is_sent_once_and_stays_while_a_checkpoint_needs_it(
    machine, tmp_path, monkeypatch
):
    requests = []
    on_request(monkeypatch, lambda action, path: "bases" in path and requests.append(action))

    async def go_on(steps, with_base):
        folder = machine()
        with folder.writing(values()):
            check_whole(folder)
            await write_steps(folder, steps, set(steps), keep=3, with_base=with_base)
        return files(tmp_path / "run", "bases/*/*")

    assert await go_on([0, 1], True) == await go_on([2], True) == ["bases/step-0/weights"]
    assert requests == ["put", "get"]
    await go_on([3], with_base=False)
    assert await go_on([4], True) == ["bases/step-0/weights", "bases/step-4/weights"]
    assert await go_on([5, 6], True) == ["bases/step-4/weights"]


async def test_the_url_is_a_whole_run_between_any_two_requests(machine, tmp_path, monkeypatch):
    def keep_a_copy(action, path):
        if action != "get" and lease.FOLDER not in path:
            copies.append(tmp_path / f"copy-{len(copies)}")
            shutil.copytree(tmp_path / "run", copies[-1], ignore=lambda *_: [lease.FOLDER])

    copies, folder = [], machine()
    on_request(monkeypatch, keep_a_copy)
    with folder.writing(values()):
        await write_steps(folder, range(4), {2}, keep=1, keep_groups=1, with_base=True)
    with folder.writing(values("train.lr=0")):
        await write_steps(folder, [3, 4], {4}, keep=1, keep_groups=1, with_base=True)
    on_request(monkeypatch, lambda *_: None)

    reached = []
    for copy in copies:
        with (resumed := RunFolder.at(f"bucket://{copy}")).opened():
            step, config = check_whole(resumed), resumed.path / "config.yaml"
            state = (step, config.exists() and "  lr: 0.0\n" in config.read_text())
            reached += [state] if state not in reached[-1:] else []
    # The new config never stands beside the old one's step 3.
    assert reached[reached.index((3, False)) :][:3] == [(3, False), (2, False), (2, True)]
    assert reached[-1] == (4, True)


async def test_a_long_log_goes_in_few_parts_and_survives_a_rewrite(machine, tmp_path, monkeypatch):
    async def fetched():
        await folder.keep_up()
        copy = tmp_path / f"copy-{len(files(tmp_path, 'copy-*'))}"
        shutil.copytree(tmp_path / "run", copy, ignore=lambda *_: [lease.FOLDER])
        with (other := RunFolder.at(f"bucket://{copy}", "process")).opened():
            return ResultLog(other.path / "groups.jsonl").read()

    monkeypatch.setattr(remote_copy, "PUSH_SECONDS", 600)
    monkeypatch.setattr(remote_copy, "MAX_LAG_SECONDS", 0)
    monkeypatch.setattr(log_parts, "PART_BYTES", 2000)
    folder, lines = machine("process"), [{"n": f"{number:90}"} for number in range(60)]
    groups = ResultLog(folder.path / "groups.jsonl")
    with folder.opened():
        with folder.writing(values()):
            for line in lines:
                groups.append(line)
                await folder.keep_up()
            assert 3 <= len(files(tmp_path, "run/.parts/*")) <= 8
            assert await fetched() == lines
            groups.replace(lines[::-1])
            assert await fetched() == lines[::-1]
        folder.write("groups.html", "written as the job concludes")
    assert ResultLog(tmp_path / "run/groups.jsonl").read() == lines[::-1]
    assert (tmp_path / "run/groups.html").exists()
    assert not files(tmp_path, "run/.parts/*")


def test_a_live_lease_refuses_and_a_dead_one_is_waited_out(machine, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "TERM_SECONDS", 6)
    with machine().opened(), pytest.raises(ConfigError, match="another run is using bucket://"):
        machine().opened().__enter__()
    (dead := tmp_path / "run/.leases/dead").write_text('{"seconds": 0.1, "beat": "last"}')
    with machine().opened():
        assert not dead.exists()


def test_of_drivers_that_start_at_once_only_one_writes_at_a_time(machine, monkeypatch):
    def drive(folder):
        try:
            with folder.opened():
                inside.append(folder)
                time.sleep(0.1)
                crowds.append(len(inside))
                inside.remove(folder)
        except ConfigError as error:
            assert "another run" in str(error)

    inside, crowds = [], []
    monkeypatch.setattr(lease, "TERM_SECONDS", 6)
    on_request(monkeypatch, lambda *_: time.sleep(0.02))
    with ThreadPoolExecutor() as pool:
        list(pool.map(drive, [machine() for _ in range(3)]))
    assert set(crowds) == {1}


async def test_a_driver_that_lost_its_lease_stops_and_writes_no_more(machine, tmp_path):
    folder = machine()
    with pytest.raises(RunError, match="lost its lease"), folder.writing(values()):
        with pytest.raises(RunError, match="lost its lease"):
            async with folder.watched():
                while True:  # A heartbeat under way may write it once more.
                    for path in (tmp_path / "run/.leases").iterdir():
                        path.unlink()
                    await asyncio.sleep(0.05)
        ResultLog(folder.path / "samples.jsonl").append({})
    assert not (tmp_path / "run/samples.jsonl").exists()


async def test_an_outage_loses_nothing_and_shows_no_password(
    machine, tmp_path, monkeypatch, caplog
):
    def fail(action, path):
        raise ConnectionError("me:hunter2 was turned away")

    monkeypatch.setattr(remote_copy, "PATIENCE_SECONDS", 0.05)
    folder = machine(scheme="bucket://me:hunter2@host")
    with pytest.raises(RunError, match="cannot write to bucket://me@host/") as stop:  # noqa: SIM117
        with folder.writing(values(f"run.dir='{folder.episodes_url}'")):
            await write_steps(folder, range(3), {2})
            async with folder.watched():
                on_request(monkeypatch, fail)
                await write_steps(folder, [3])
                await asyncio.Event().wait()
    on_request(monkeypatch, lambda *_: None)
    with folder.writing(values(f"run.dir='{folder.episodes_url}'")):
        pass
    with (other := machine()).opened():
        assert check_whole(other) == 3
    written = "".join(path.read_text() for path in tmp_path.rglob("*") if path.is_file())
    assert "turned away" in caplog.text
    assert "hunter2" not in written + caplog.text + str(stop.value)


async def test_a_local_run_continues_as_a_url_and_then_stays_one(machine, tmp_path):
    local, remote = RunFolder(tmp_path / "run"), machine(scheme="file://")
    with local.writing(values()):
        await write_steps(local, range(4), {2})
        with pytest.raises(ConfigError, match="another run"):
            remote.opened().__enter__()
    with remote.writing(values()):
        assert (remote.id, check_whole(remote)) == (local.id, 3)
        await write_steps(remote, [4], {4}, keep=1)
    assert files(local.path, "checkpoints/*") == ["checkpoints/step-4"]
    with pytest.raises(ConfigError, match=r"run\.dir=file://"):
        RunFolder.at(str(local.path))


def test_urls_that_cannot_serve_are_refused(machine, tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/metrics.jsonl").write_text("somebody's own")
    with pytest.raises(ConfigError, match="not from a run"):
        machine().writing(values()).__enter__()
    assert (tmp_path / "run/metrics.jsonl").read_text() == "somebody's own"
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    assert "gs" not in fsspec.registry
    for url, message in [("gs://b/run", "pip install gcsfs"), ("nope://b", "no file system nope")]:
        with pytest.raises(ConfigError, match=message):
            RunFolder.at(url).opened().__enter__()


async def test_evaluations_and_the_best_checkpoint_stay_at_the_url(machine, tmp_path):
    with (first := machine()).writing(values()):
        await write_steps(first, range(5), checkpoints={1, 2, 3}, keep=1, best=1)
    with (second := machine()).writing(values()):
        await write_steps(second, [5, 6], checkpoints={6}, keep=1, best=1)
    run = tmp_path / "run"
    assert files(run, "*/*/driver.json") == [f"checkpoints/step-{n}/driver.json" for n in (1, 6)]
    assert files(run, "evals/*") == [f"evals/step-{n}.jsonl" for n in (0, 2, 4, 6)]
