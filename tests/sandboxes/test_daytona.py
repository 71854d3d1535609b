import random

import pytest

from sandboxes.interface import SandboxError
from tests.sandboxes.stand_ins.cloud import KEY
from tests.sandboxes.stand_ins.cloud_contract import Builds, CloudContract
from tests.sandboxes.stand_ins.daytona import Daytona


@pytest.fixture(scope="module")
def cloud():
    with Daytona.running() as cloud:
        yield cloud


@pytest.fixture
def settings(cloud, monkeypatch):
    monkeypatch.setenv("DAYTONA_V2_API_URL", cloud.url)
    monkeypatch.setenv("DAYTONA_API_KEY", KEY)
    monkeypatch.setenv("DAYTONA_SANDBOX_EVENTS", "0")
    monkeypatch.delenv("DAYTONA_JWT_TOKEN", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    return {"backend": "daytona"}


class TestDaytona(CloudContract, Builds):
    package, credential = "daytona", "DAYTONA_API_KEY"

    async def test_dropped_connections_lose_no_output(self, sandbox, cloud, monkeypatch):
        monkeypatch.setattr(cloud, "frames_per_connection", 2)
        await sandbox.write_file("file", data := random.Random(0).randbytes(1 << 20))
        assert await sandbox.read_file("file", size=2 << 20) == data

    async def test_dropped_output_is_never_passed_off_as_whole(self, sandbox, cloud, monkeypatch):
        monkeypatch.setattr(cloud, "retained", -1)
        with pytest.raises(SandboxError, match="dropped unread output"):
            await sandbox.run("echo text", timeout=60)
