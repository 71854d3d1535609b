from unittest import mock

import pytest

from actors.episodes.snapshot_keeper import UNFINISHED, SnapshotKeeper


@pytest.fixture
async def keeper(tmp_path):
    keeper = SnapshotKeeper()
    assert await keeper.start(str(tmp_path / "snapshots")) == []
    return keeper


def files(tmp_path):
    return sorted(path.name for path in (tmp_path / "snapshots").iterdir())


async def test_the_next_keeper_finds_only_the_newest_finished_snapshot(keeper, tmp_path):
    await keeper.save("g-0", 1, b"old")
    await keeper.save("g-0", 2, b"new")
    (tmp_path / "snapshots" / f"g-1@2{UNFINISHED}").write_bytes(b"half")
    successor = SnapshotKeeper()
    assert await successor.start(str(tmp_path / "snapshots")) == ["g-0"]
    assert (await successor.load("g-0"), await successor.load("g-1")) == (b"new", None)
    assert files(tmp_path) == ["g-0@2"]


async def test_a_failed_write_keeps_the_previous_snapshot(keeper, tmp_path):
    await keeper.save("g-0", 1, b"old")
    with mock.patch.object(keeper._files, "mv", side_effect=OSError), pytest.raises(OSError):
        await keeper.save("g-0", 2, b"new")
    assert (await keeper.load("g-0"), files(tmp_path)) == (b"old", ["g-0@1"])


async def test_it_forgets_the_named_groups_or_all(keeper, tmp_path):
    for episode in ("g-1-0", "g-1-1", "g-10-0"):
        await keeper.save(episode, 0, b"")
    await keeper.forget(["g-1"])
    assert files(tmp_path) == ["g-10-0@0"]
    await keeper.forget(None)
    assert files(tmp_path) == []
