import pytest

from tests.sandboxes.servers import docker_settings, ssh_settings  # noqa: F401

pytest.register_assert_rewrite("tests.sandboxes.contract")
