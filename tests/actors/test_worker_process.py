"""CPU quotas as the kernel shows them on hosts and in containers, and the garbage collector."""

import subprocess
import sys

import pytest

from actors import worker_process
from actors.worker_process import cpu_threads, usable_cores

V2 = "30 25 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "37 36 0:33 {root} {folder} rw,relatime - cgroup cgroup rw,cpu,cpuacct"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.fixture(autouse=True)
def a_large_node(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))


@pytest.mark.parametrize(
    ("cgroup", "mount", "root", "files", "cores"),
    [
        ("0::/", V2, "/", {"cpu.max": "400000 100000"}, 4),
        ("0::/", V2, "/", {"cpu.max": "max 100000"}, 64),
        ("0::/", V2, "/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", V2, "/", {"cpu.max": "125000 50000"}, 2),
        ("0::/", V2, "/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/a/b", V2, "/", {"a/cpu.max": "6 1", "a/b/cpu.max": "max 1", "c/cpu.max": "1 1"}, 6),
        ("0::/a/b", V2, "/", {"a/cpu.max": "6 1", "a/b/cpu.max": "3 1"}, 3),
        ("2:cpu,cpuacct:/\n0::/", V1, "/", v1(".", -1), 64),
        ("2:cpu,cpuacct:/a/b\n1:cpuset:/c", V1, "/", v1("a", 800000) | v1("a/b", -1), 8),
        ("2:cpu,cpuacct:/docker/id", V1, "/docker/id", v1(".", 200000), 2),
        ("2:cpu,cpuacct:/docker/id/a", V1, "/docker/id", v1(".", 800000) | v1("a", 300000), 3),
        ("2:cpu,cpuacct:/", V1, "/docker/id", v1(".", 200000), 2),
    ],
)
def test_the_least_quota_above_a_process_limits_it(tmp_path, cgroup, mount, root, files, cores):
    folder = tmp_path / "mounted"
    mounts = f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mount.format(root=root, folder=folder)}"
    for name, text in (files | {"../cgroup": cgroup, "../mountinfo": mounts}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


def test_without_cgroups_every_core_is_usable(tmp_path):
    assert usable_cores(tmp_path) == 64


def test_threads_are_a_share_of_the_usable_cores_unless_they_are_set(monkeypatch):
    monkeypatch.setattr(worker_process, "usable_cores", lambda: 8)
    assert (cpu_threads(None), cpu_threads(None, alone=True), cpu_threads(12)) == (4, 8, 12)


def test_a_spawned_child_collects_less_often_from_its_start():
    program = """
import gc, multiprocessing
from actors.worker_process import collect_garbage_less_often_in_spawned_children
collect_garbage_less_often_in_spawned_children()
with multiprocessing.get_context("spawn").Pool(1) as pool:
    print(pool.apply(gc.get_threshold)[0])
"""
    assert subprocess.check_output([sys.executable, "-c", program]) == b"50000\n"


def test_a_drivers_collections_grow_rarer_with_its_heap_and_come_back_as_it_shrinks():
    program = """
import gc
from actors.worker_process import collect_garbage_as_the_heap_grows
collect_garbage_as_the_heap_grows()
held = [[] for _ in range(2_000_000)]
print(gc.get_threshold()[0])
del held
gc.collect()
print(gc.get_threshold()[0])
"""
    large, small = map(int, subprocess.check_output([sys.executable, "-c", program]).split())
    assert large > 200_000 and small == 50_000
