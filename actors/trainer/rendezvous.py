"""Trainer ranks find each other here. Nothing listens beyond the node's own Ray address."""

import ipaddress
import os
import socket
from datetime import timedelta
from pathlib import Path

import psutil
import ray
import torch.distributed as dist

from train.ranks import Ranks

Address = tuple[str, int]
Endpoint = Path | Address
"""Ranks on one node use a file, since torch asks a name server about any address."""


def listen() -> socket.socket:
    """Listens on a free port of this node's Ray address."""
    host = ray.util.get_node_ip_address()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, 0), family=family)


def join(ranks: Ranks, endpoint: Endpoint, listener: socket.socket | None, timeout: float) -> None:
    """Joins the process group. With an address, the first rank passes the socket bound to it."""
    if interface := _interface_of(ray.util.get_node_ip_address()):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)  # Gloo would go by the host name.
    if isinstance(endpoint, Path):
        ranks.connect(dist.FileStore(str(endpoint), ranks.count), timeout)
        return
    store = dist.TCPStore(
        *endpoint,
        world_size=ranks.count,
        is_master=ranks.first,
        timeout=timedelta(seconds=timeout),
        master_listen_fd=listener.detach() if listener else None,
    )
    ranks.connect(store, timeout)


def _interface_of(host: str) -> str | None:
    if ipaddress.ip_address(host).is_loopback:
        return "lo"
    interfaces = psutil.net_if_addrs().items()
    return next((name for name, own in interfaces if any(a.address == host for a in own)), None)
