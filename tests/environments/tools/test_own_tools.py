import asyncio
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import cloudpickle
import pytest

from environments.tool_context import ToolContext
from environments.tools import register_tool, user_tools
from environments.tools.registry import TOOLS
from sandboxes.interface import SandboxError


async def test_the_signature_is_the_schema(call):
    @register_tool
    def repeat(json: Annotated[str, "What to say."], ctx, times: int = 2, tags: list[str] = ()):
        """Says it again."""
        return [json * times, *tags]

    function = TOOLS["repeat"].schema["function"]
    assert function["description"] == "Says it again."
    assert function["parameters"]["required"] == ["json"]
    properties = function["parameters"]["properties"]
    assert list(properties) == ["json", "times", "tags"]
    assert properties["json"] == {"type": "string", "description": "What to say."}
    assert await call("repeat", json=1, times="3", tags="t", ctx="x") == {"result": ["111", "t"]}
    assert await call("repeat", json="a", times="null") == {"result": ["aa"]}


async def test_either_kind_of_function_may_use_the_context(call, sh):
    @register_tool
    def plain(context: ToolContext):
        return context.read_text("f")

    @register_tool
    async def awaited(ctx):
        await asyncio.sleep(0)
        return ctx.call_tool("plain", {})

    await sh("printf hi > f")
    assert await call("plain") == await call("awaited") == {"result": "hi"}


async def test_sync_tools_do_not_wait_for_each_other(call):
    barrier = threading.Barrier(40, timeout=60)
    register_tool(lambda: barrier.wait(), name="meet")
    results = await asyncio.gather(*(call("meet") for _ in range(40)))
    assert sorted(result["result"] for result in results) == list(range(40))


@pytest.mark.parametrize("kind", [KeyError, SystemExit, StopIteration, TimeoutError])
async def test_exceptions_become_errors(call, kind):
    @register_tool
    def broken():
        raise kind("why")

    assert kind.__name__ in (await call("broken"))["error"]


async def test_a_hung_tool_times_out(call):
    release = threading.Event()
    register_tool(lambda: release.wait(), name="hang", timeout=0.05)
    assert "did not finish" in (await call("hang"))["error"]
    release.set()


async def test_a_swallowed_sandbox_error_still_loses_the_episode(call, workspace, monkeypatch):
    @register_tool
    def forgiving(ctx):
        with suppress(Exception):
            ctx.read_text("f")

    async def unreachable(*arguments):
        raise SandboxError("gone")

    monkeypatch.setattr(workspace, "read_bytes", unreachable)
    with pytest.raises(SandboxError, match="gone"):
        await call("forgiving")


@pytest.mark.parametrize("name", ["terminal", "two words"])
def test_bad_names(name):
    with pytest.raises(ValueError, match=name):
        register_tool(lambda: 1, name=name)


def test_tools_travel_to_a_process_that_stays_light():
    @register_tool(toolset="maths")
    def double(n: "Annotated[int, 'A number.']", ctx: "ToolContext"):
        return 2 * n

    script = """
import pickle, random, sys
from environments.tools import install_tools, resolve_tools, standalone
install_tools(pickle.load(sys.stdin.buffer))
print(resolve_tools(["maths"], None, None, random.Random())[0])
heavy = {"ray", "atroposlib", "transformers", "playwright", "trafilatura", "aiohttp"}
assert not heavy & sys.modules.keys()
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=cloudpickle.dumps(user_tools())
    )
    assert printed.decode().strip() == str([TOOLS["double"].schema])


async def test_the_manuals_example(call, sh):
    manual = (Path(__file__).parents[3] / "docs/reference/tools.md").read_text()
    exec(manual.split("```python\n")[1].split("```")[0], {})
    await sh("echo one two > f")
    assert await call("count_words", path="f") == {"words": 2}
