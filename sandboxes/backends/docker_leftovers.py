"""Finds and removes what pools have made on a Docker engine, by its labels.

As a program, it waits for its input to end, and then removes all that one pool left. A pool starts
it before any container that would not stop by itself when that pool dies.
"""

import sys
from contextlib import suppress

import docker
from docker.errors import DockerException, NotFound

OWNER_LABEL = "rollout-cluster.owner"
SNAPSHOT, NETWORK, VOLUME = "sha256:", "network:", "volume:"


def inventory(api: docker.APIClient) -> dict[str, str]:
    """Handles with their owners, in an order in which they can be removed."""
    ours = {"label": OWNER_LABEL}
    found = [(item["Id"], item) for item in api.containers(all=True, filters=ours)]
    found += [(item["Id"], item) for item in api.images(filters=ours)]
    found += [(NETWORK + item["Id"], item) for item in api.networks(filters=ours)]
    found += [(VOLUME + item["Name"], item) for item in api.volumes(ours)["Volumes"] or ()]
    return {handle: item["Labels"][OWNER_LABEL] for handle, item in found}


def remove(api: docker.APIClient, handle: str) -> None:
    with suppress(NotFound):
        if handle.startswith(SNAPSHOT):
            api.remove_image(handle, force=True, noprune=True)
        elif handle.startswith(NETWORK):
            api.remove_network(handle.removeprefix(NETWORK))
        elif handle.startswith(VOLUME):
            api.remove_volume(handle.removeprefix(VOLUME))
        else:
            api.remove_container(handle, force=True, v=True)


def watch(host: str, pool: str) -> None:
    if sys.stdin.buffer.read(1):
        return  # The pool has closed in good order.
    with docker.APIClient(host, version="auto", timeout=300) as api:
        for handle, owner in inventory(api).items():
            if owner == pool:
                with suppress(DockerException):
                    remove(api, handle)


if __name__ == "__main__":
    watch(*sys.argv[1:])
