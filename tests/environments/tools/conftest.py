import json
import uuid

import pytest

from environments.episode.workspace import ToolRequest
from environments.tools import SandboxWorkspace, close_shared, own_tools, registry, toolsets
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxSpec
from sandboxes.pool import SandboxPool
from tests.sandboxes.servers import docker_settings  # noqa: F401


@pytest.fixture
async def pool():
    pool = SandboxPool(SandboxConfig(), uuid.uuid4().hex[:12])
    await pool.start()
    yield pool
    await close_shared()
    await pool.close()


@pytest.fixture
async def workspace(pool):
    workspace = SandboxWorkspace(await pool.lease(SandboxSpec()), terminal_timeout=30)
    yield workspace
    await workspace.close()


@pytest.fixture
def call(workspace):
    async def call(tool, /, **arguments):
        (outcome,) = await workspace.call_tools([ToolRequest(tool, arguments)])
        result = json.loads(outcome.result.encode())
        assert bool(outcome.error) == bool(result.get("error"))
        return result

    return call


@pytest.fixture
def sh(call):
    async def sh(command):
        result = await call("terminal", command=command)
        assert result["exit_code"] == 0, result
        return result["output"]

    return sh


@pytest.fixture(autouse=True)
def fresh_registry():
    tables = (registry.TOOLS, own_tools._user_tools)
    saved = [dict(table) for table in tables]
    toolsets._reported.clear()
    yield
    for table, content in zip(tables, saved, strict=True):
        table.clear()
        table.update(content)
