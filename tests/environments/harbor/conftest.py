from tests.environments.script.conftest import own_folder  # noqa: F401
from tests.sandboxes.servers import docker_settings  # noqa: F401
