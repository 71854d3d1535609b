import asyncio
import filecmp
import json
import os
import random
import subprocess
import sys
import uuid
from contextlib import suppress

import psutil
import pytest

from environments import tool_context
from environments.episode import workspaces
from environments.episode.workspace import ToolRequest
from environments.tool_context import ToolContext
from environments.tools import SandboxWorkspace
from environments.tools.standalone import _overridden
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.pool import SandboxPool
from tests.environments.tools.test_files import AWKWARD_NAMES


@pytest.fixture(autouse=True, scope="module")
def local_sandboxes():
    workspaces.configure(SandboxConfig())
    yield
    tool_context.cleanup_all_environments()


@pytest.fixture
def ctx():
    ctx = ToolContext(uuid.uuid4().hex)
    yield ctx
    ctx.cleanup()


@pytest.fixture
async def attached():
    pool = SandboxPool(SandboxConfig(), uuid.uuid4().hex[:12])
    await pool.start()
    lease = await pool.lease(SandboxSpec(files={"f": "attached"}))
    workspaces.attach("episode", SandboxWorkspace(lease))
    yield lease
    workspaces.detach("episode")
    await pool.close()


def test_the_tools(ctx):
    assert ctx.write_file("f", "one\r\n\n")["bytes_written"] == 6
    assert ctx.read_text("f") == "one\r\n\n"
    assert ctx.read_file("f")["content"].startswith("     1|one")
    assert ctx.search("one")["total_count"] == 1
    assert ctx.terminal("ls", timeout=3600) == {"output": "f", "exit_code": 0, "error": None}
    assert json.loads(ctx.call_tool("process", {"action": "list"})) == {"processes": []}
    assert ctx.terminal(None)["exit_code"] == -1
    assert ctx.failure is None


def test_read_text_never_raises_over_what_the_policy_left(ctx):
    ctx.terminal(r"mkfifo pipe; ln -s loop loop; truncate -s 20M big; printf '\xff' > odd; : > nil")
    for path in ("absent", "pipe", "loop", "big", ".", "/dev/zero", "odd/x", "\0"):
        assert ctx.read_text(path) is None
    assert (ctx.read_text("odd"), ctx.read_text("nil")) == ("\ufffd", "")
    assert ctx.failure is None


@pytest.mark.parametrize("size", [0, tool_context.CHUNK_BYTES, 100 * 10**6])
def test_transfers_are_exact(ctx, tmp_path, size):
    source, copy = tmp_path / "source", tmp_path / "new/copy"
    source.write_bytes(random.Random(0).randbytes(size))
    ctx.write_file("d/f", "to be replaced")
    assert ctx.upload_file(source, "d/f") == {"exit_code": 0, "output": ""}
    assert ctx.download_file("d/f", copy) == {"success": True, "bytes": size}
    assert filecmp.cmp(source, copy, shallow=False)
    source.unlink()
    copy.unlink()


def test_folders_with_any_names(ctx, tmp_path):
    (tmp_path / "up/sub dir").mkdir(parents=True)
    for name in AWKWARD_NAMES:
        (tmp_path / "up/sub dir" / name).write_bytes(os.fsencode(name))
    uploads = ctx.upload_dir(tmp_path / "up", "-d")
    assert [result["exit_code"] for result in uploads] == [0] * len(AWKWARD_NAMES)
    ctx.terminal("ln -s /etc ./-d/link; mkfifo ./-d/pipe")
    assert all(result["success"] for result in ctx.download_dir("-d", tmp_path / "down"))
    assert os.listdir(tmp_path / "down") == ["sub dir"]
    copies = {file.name: file.read_bytes() for file in (tmp_path / "down/sub dir").iterdir()}
    assert copies == {name: os.fsencode(name) for name in AWKWARD_NAMES}


@pytest.mark.parametrize("name", ["x" * 255, "end\n", " ", "~", "\\", "..."])
def test_names_at_the_edge(ctx, tmp_path, name):
    (tmp_path / "up").mkdir()
    (tmp_path / "up" / name).write_bytes(b"\0\xff")
    ctx.upload_dir(tmp_path / "up", ".")
    assert ctx.download_dir(".", tmp_path / "down") == [{"success": True, "bytes": 2}]
    assert (tmp_path / "down" / name).read_bytes() == b"\0\xff"


def test_failed_transfers_say_so_and_leave_nothing(ctx, tmp_path):
    assert ctx.upload_file(tmp_path / "absent", "f")["exit_code"] == -1
    assert ctx.upload_dir(tmp_path / "absent", "d")[0]["exit_code"] == -1
    assert ctx.upload_file(__file__, ".")["exit_code"] == 1
    assert not ctx.download_dir("absent", tmp_path)[0]["success"]
    ctx.terminal("mkdir d; truncate -s 9M d/a d/b")
    (tmp_path / "kept").write_text("old")
    assert not ctx.download_file("absent", tmp_path / "kept")["success"]
    assert "limit" in ctx.download_file("d/a", tmp_path / "kept", max_bytes=8 * 2**20)["error"]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    results = ctx.download_dir("d", tmp_path, max_bytes=10 * 2**20)
    assert [result["success"] for result in results] == [True, False]


def test_a_download_stays_inside_its_target(ctx, tmp_path, monkeypatch):
    target, outside = tmp_path / "target", tmp_path / "outside"
    target.mkdir()
    outside.mkdir()
    (target / "link").symlink_to(outside)
    (target / "file").symlink_to(outside / "file")
    ctx.terminal("mkdir -p d/link outside; touch d/link/f d/file outside/f")

    async def lying_list(self, folder):
        return ["link/f", "file", "../outside/f", str(outside / "f"), "."]

    monkeypatch.setattr(SandboxWorkspace, "list_files", lying_list)
    assert all("outside" in result["error"] for result in ctx.download_dir("d", target))
    assert ctx.download_file("d/file", target / "file")["success"]
    assert list(outside.iterdir()) == []


async def test_a_script_has_one_sandbox_for_each_task_id(ctx):
    write = ToolRequest("terminal", {"command": "echo x >> f"})
    await asyncio.gather(*(workspaces.get(ctx.task_id).call_tools([write]) for _ in range(3)))
    assert ctx.read_text("f") == "x\n" * 3  # Straight from a running loop.
    assert ToolContext("another").read_text("f") is None
    tool_context.cleanup_vm(ctx.task_id)
    with pytest.raises(SandboxError):
        ctx.read_text("f")
    assert ToolContext(ctx.task_id).read_text("f") is None


def test_specs_and_overrides(ctx):
    workspaces.set_spec(ctx.task_id, SandboxSpec(files={"f": "given"}))
    tool_context.register_task_env_overrides(ctx.task_id, {"cwd": "/app"})
    assert ctx.terminal("pwd; cat f")["output"] == "/app\ngiven"
    ctx.cleanup()
    tool_context.clear_task_env_overrides(ctx.task_id)
    assert ToolContext(ctx.task_id).read_text("/app/f") is None


def test_image_overrides(tmp_path):
    images = {"docker_image": "d", "modal_image": "m"}
    assert [_overridden(SandboxSpec(), images, b).image for b in ("modal", "daytona")] == ["m", "d"]
    (tmp_path / "Dockerfile").write_text("FROM x")
    (tmp_path / "data").write_bytes(b"1")
    spec = _overridden(SandboxSpec(), {"modal_image": tmp_path / "Dockerfile"}, "docker")
    assert (spec.image, spec.dockerfile, spec.build_context["data"]) == (None, "FROM x", b"1")


async def test_an_attached_workspace_from_a_rewards_own_loop(attached):
    ctx = ToolContext("episode")

    async def reward():
        return ctx.read_text("f"), await workspaces.get("episode").list_files(".")

    tool_context.cleanup_all_environments()
    assert await asyncio.to_thread(asyncio.run, reward()) == ("attached", ["f"])
    with pytest.raises(RuntimeError, match="another thread"):
        ctx.read_text("f")


async def test_a_swallowed_failure_is_remembered(attached):
    ctx = ToolContext("episode")
    await attached.release()
    workspaces.detach("episode")  # A late reward must not get a fresh, empty sandbox.
    with pytest.raises(SandboxError) as first:
        await asyncio.to_thread(ctx.read_text, "f")
    with suppress(SandboxError):
        await asyncio.to_thread(ctx.terminal, "true")
    assert ctx.failure is first.value


def test_a_closed_loop_is_a_failure_not_a_hang():
    async def context():
        return ToolContext("x", workspaces.Bridge(None))

    with pytest.raises(SandboxError, match="closed"):
        asyncio.run(context()).terminal("true")


def test_a_script_reads_the_variables_and_leaves_nothing(tmp_path):
    marker = f"987.{os.getpid()}"
    script = f"""
from environments.tool_context import ToolContext
ctx = ToolContext("t")
ctx.call_tool("terminal", {{"command": "sleep {marker}", "background": True}})
print(ctx.terminal("pwd")["output"], ctx.call_tool("terminal", {{"command": "sleep 60"}}))
"""
    variables = {
        "TERMINAL_CWD": "/chosen",
        "TERMINAL_TIMEOUT": "0.5",
        "TERMINAL_SANDBOX_DIR": str(tmp_path),
    }
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True
    )
    assert run.stdout.startswith("/chosen") and '"exit_code": 124' in run.stdout, run.stderr
    assert "Traceback" not in run.stderr
    assert not any(marker in (p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"]))
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
