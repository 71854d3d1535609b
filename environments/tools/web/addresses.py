"""Decides where a model may connect: to public addresses only, unless the user permits more.

The address that is checked is the one that a socket is made for. Neither a redirect nor a name
that changes its answer can come between the two.
"""

import asyncio
import ipaddress
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from environments.tools.episode import ToolFailure

MAX_URL_CHARS = 8_192

AddressInfo = tuple[Any, Any, int, str, Any]
"""One answer of getaddrinfo."""

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_IPV6_UNICAST = ipaddress.ip_network("2000::/3")
# Not public, though some versions of Python say so. The first is Azure's host agent.
_ALSO_PRIVATE = [
    ipaddress.ip_network(network)
    for network in ("168.63.129.16/32", "192.0.0.0/24", "192.88.99.0/24", "2002::/16", "3fff::/20")
]

# Slow name servers must not use up the loop's own threads, which sandboxes need.
_lookups = ThreadPoolExecutor(64, thread_name_prefix="name-lookup")


class Unreachable(ToolFailure):
    """No connection was made."""


class PrivateAddress(OSError):
    def __init__(self) -> None:
        super().__init__("the address is private (HERMES_ALLOW_PRIVATE_URLS=true permits it)")


def private_allowed() -> bool:
    value = os.environ.get("HERMES_ALLOW_PRIVATE_URLS", "")
    return value.strip().lower() in ("1", "true", "yes", "on")


def is_public(address: str) -> bool:
    ip = ipaddress.ip_address(address)
    if isinstance(ip, ipaddress.IPv6Address):
        if ip.ipv4_mapped or ip in _NAT64:
            ip = ipaddress.IPv4Address(ip.packed[-4:])
        elif ip not in _IPV6_UNICAST:
            return False
    return ip.is_global and not ip.is_multicast and not any(ip in net for net in _ALSO_PRIVATE)


def guarded_socket(target: AddressInfo) -> socket.socket:
    """A socket for connecting to `target`, if a model may go there."""
    family, kind, protocol, _, address = target
    if not (private_allowed() or is_public(address[0])):
        raise PrivateAddress
    return socket.socket(family, kind, protocol)


async def resolve(host: str, port: int) -> list[AddressInfo]:
    lookup = partial(socket.getaddrinfo, host, port, type=socket.SOCK_STREAM)
    try:
        return list(await asyncio.get_running_loop().run_in_executor(_lookups, lookup))
    except (socket.gaierror, UnicodeError):
        raise OSError("the host name was not found") from None


def web_url(text: str) -> str:
    """The http or https URL that a model's text means. A bare host name gets https."""
    url = text.strip()
    if len(url) > MAX_URL_CHARS:
        raise ToolFailure(f"A URL has at most {MAX_URL_CHARS:,} characters.")
    before, colon, after = url.partition("/")[0].partition(":")
    if not colon or after.isdigit() or before.startswith("["):
        url = f"https://{url}"
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https"):
            raise ToolFailure("Only http and https URLs can be opened.")
        if not parts.hostname or parts.port == 0:
            raise ValueError("it names no host, or port 0")
    except ValueError as error:
        raise ToolFailure(f"Not a valid URL: {error}.") from None
    return parts.geturl()
