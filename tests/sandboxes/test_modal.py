import modal
import pytest
from modal import config as modal_config
from modal.client import _Client
from modal_proto.api_pb2 import SandboxStatus

from sandboxes.quota import QuotaOutlasted
from tests.sandboxes.stand_ins.cloud import KEY
from tests.sandboxes.stand_ins.cloud_contract import Builds, CloudContract
from tests.sandboxes.stand_ins.modal import Modal


@pytest.fixture(scope="module")
def cloud():
    with Modal.running() as cloud:
        yield cloud


@pytest.fixture
async def settings(cloud, monkeypatch):
    monkeypatch.setattr(modal_config, "_user_config", {})
    monkeypatch.setenv("MODAL_SERVER_URL", cloud.url)
    monkeypatch.setenv("MODAL_TOKEN_ID", "ak-stand-in")
    monkeypatch.setenv("MODAL_TOKEN_SECRET", KEY)
    monkeypatch.setenv("MODAL_MAX_THROTTLE_WAIT", "")  # As if unset, and put back afterwards.
    monkeypatch.setenv("no_proxy", "*")
    # The SDK keeps one connection for good, which must not count as any test's leftover.
    await modal.App.lookup.aio("any", create_if_missing=True)
    return {"backend": "modal"}


class TestModal(CloudContract, Builds):
    package, credential = "modal", "MODAL_TOKEN_SECRET"

    def forget_client(self, monkeypatch):
        monkeypatch.setattr(_Client, "_client_from_env", None)

    async def test_a_sandbox_that_dies_of_memory_is_scored(self, sandbox, cloud, monkeypatch):
        monkeypatch.setattr(cloud, "reason", SandboxStatus.TERMINATION_REASON_MEMORY_LIMIT)
        [machine] = cloud.machines.values()
        cloud.call(machine.stop())
        cloud.to_refuse["status"] = 3
        assert (await sandbox.run("true", timeout=60)).exit_code == 137

    async def test_no_second_wait_follows_one_that_gave_up(self, sandbox, cloud):
        cloud.to_refuse.update(input=1, status=1)
        cloud.retry_after = 86400
        with pytest.raises(QuotaOutlasted):
            await sandbox.run("true", timeout=60)
        assert not cloud.refused["status"]
