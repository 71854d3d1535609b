import pytest

from environments import workspaces
from tests.environments.tools.conftest import fresh_registry  # noqa: F401
from tests.sandboxes.servers import docker_settings  # noqa: F401


@pytest.fixture(autouse=True, scope="module")
def no_sandbox_is_left():
    yield
    workspaces.close_all()
