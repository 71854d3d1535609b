"""Where trainer ranks find each other. Nothing listens beyond the node's own Ray address."""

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
Place = Path | Address
"""A file where all ranks are on one node, since torch asks a name server about any address."""


def listen() -> socket.socket:
    """On a free port."""
    host = ray.util.get_node_ip_address()
    return socket.create_server(
        (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
    )


def meet(ranks: Ranks, place: Place, listener: socket.socket | None, timeout: float) -> None:
    """For an address, the first rank brings the listener that has it."""
    if interface := _interface_of(ray.util.get_node_ip_address()):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)  # Gloo would go by the host name.
    if isinstance(place, Path):
        ranks.connect(dist.FileStore(str(place), ranks.count), timeout)
        return
    store = dist.TCPStore(
        *place,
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
