"""wandb itself, offline. What it would upload is read back from its log."""

import json
import struct
import subprocess
import sys

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from rollout.config.compose import compose
from rollout.reporting import tracking
from rollout.storage.run_folder import RunFolder

KEY = "hunter2-hunter2"
BLOCK, HEADER = 2**15, 7


def records(path):
    """The log is in LevelDB's format: blocks of chunks, of which types 1 and 4 end a record."""
    data, offset, record = path.read_bytes(), HEADER, b""
    while offset + HEADER <= len(data):
        if (room := BLOCK - offset % BLOCK) < HEADER:
            offset += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, offset)
        record += data[offset + HEADER : offset + HEADER + length]
        offset += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(record)
            record = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def group(number):
    replies = ["middling", f"best {KEY}", "worst " + "x" * 50_000 + " end"]
    return {
        "tokens": [[1], [1, 2], [1, 2, 3]],
        "scores": [0.5, 1.0, 0.0],
        "messages": [[{"role": "assistant", "content": reply}] for reply in replies],
        "group_overrides": {"group_id": f"group-{number}", "env": "chores"},
    }


@pytest.fixture
def offline(tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    yield ["tracking=wandb", "tracking.mode=offline", f"env.judge.api_key={KEY}"]
    wandb.teardown()


def test_wandb_gets_config_metrics_and_episodes_and_a_resumed_run_is_the_same(tmp_path, offline):
    def run(steps, *overrides):
        config, folder = compose([*offline, *overrides]), RunFolder(tmp_path / "run")
        values = config.model_dump(mode="json")
        with folder.writing(values), tracking.tracker(config.tracking, folder, values) as track:
            for step in steps:
                folder.add_groups(step, groups := [group(number) for number in range(9)])
                folder.add_metrics(line := {"step": step, "data/position": 9 * step})
                track(line, groups) if step else track(line)
        wandb.teardown()  # As at exit. Until then, wandb's service may still hold the log's end.
        return folder

    first = run([0, 1, 2])
    (first.path / "wandb").rename(first.path / "earlier")  # Its folders are named by the second.
    folder = run([3], "train.steps=77")

    logs = [next(folder.path.glob(f"{name}/offline-*/*.wandb")) for name in ("earlier", "wandb")]
    sent = [record for log in logs for record in records(log)]
    starts = [record.run for record in sent if record.HasField("run")]
    assert {start.run_id for start in starts} == {first.id}
    configs = [as_dict(start.config.update) for start in starts]
    assert (configs[0]["train"]["steps"], configs[-1]["train"]["steps"]) == (50, 77)
    lines = [as_dict(record.history.item) for record in sent if record.HasField("history")]
    own = [{k: v for k, v in line.items() if not k.startswith(("_", "rollouts"))} for line in lines]
    assert own == folder.metrics()
    assert [line["step"] for line in lines if "rollouts.path" in line] == [1, 3]

    table = json.loads((logs[0].parent / "files" / lines[1]["rollouts.path"]).read_text())
    assert (table["columns"], len(table["data"])) == (tracking.COLUMNS, 8)
    best, worst = table["data"][:2]
    assert best == [1, "group-0", "chores", 1.0, 2, "[assistant]\nbest <redacted>"]
    assert worst[-1].startswith("[assistant]\nworst") and worst[-1].endswith(" end")
    assert len(worst[-1]) < tracking.TRANSCRIPT_CHARS + 50
    files = (path for path in tmp_path.rglob("*") if path.is_file() and "groups" not in path.parts)
    assert not [path for path in files if KEY.encode() in path.read_bytes()]


def test_wandb_is_not_imported_while_it_is_off():
    program = (
        "import sys; from rollout.reporting.tracking import TrackingConfig, tracker\n"
        "with tracker(TrackingConfig(), None, {}) as track: track({'step': 1}, [{}])\n"
        "sys.exit('wandb' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_failure_of_wandb_ends_no_run(tmp_path, offline, monkeypatch, caplog):
    def fail(*_):
        raise RuntimeError("its service died")

    config = compose(offline)
    with monkeypatch.context() as patch:
        with tracking.tracker(config.tracking, RunFolder(tmp_path), {}) as track:
            patch.setattr(wandb.run, "log", fail)
            patch.setattr(wandb.run, "finish", fail)
            track({"step": 1})
        assert "did not get step 1" in caplog.text and "could not finish" in caplog.text
