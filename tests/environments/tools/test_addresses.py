"""Classifies addresses as text. Nothing here opens a connection."""

import pytest

from environments.tools.episode import ToolFailure
from environments.tools.web.addresses import is_public, web_url

NOT_PUBLIC = """
    127.0.0.1 127.8.8.8 0.0.0.0 10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 169.254.169.254
    100.64.0.1 100.100.100.200 168.63.129.16 192.0.0.192 198.18.0.1 224.0.0.1 255.255.255.255
    :: ::1 fe80::1 fe80::1%eth0 fc00::1 fd00:ec2::254 fec0::1 ff02::1 ::ffff:127.0.0.1 ::10.0.0.1
    64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1:: 2001::1 2001:db8::1
"""
PUBLIC = "8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1111 ::ffff:8.8.8.8 64:ff9b::8.8.8.8"


def test_which_addresses_are_public():
    assert list(filter(is_public, (NOT_PUBLIC + PUBLIC).split())) == PUBLIC.split()


@pytest.mark.parametrize("text", ["a.test", "a.test:8080/x?y=http://z", "[::1]:80/"])
def test_a_bare_host_gets_https(text):
    assert web_url(f" {text} ") == f"https://{text}"


@pytest.mark.parametrize(
    "text",
    [
        *("file:///x", "javascript:f()", "data:text/html,x", "chrome://version", "about:blank"),
        *("view-source:http://a.test", "ftp://a.test", "", "http://", "http://[", "a.test:99999"),
        pytest.param("http://a.test/" + "x" * 9000, id="long"),
    ],
)
def test_what_is_no_web_url(text):
    with pytest.raises(ToolFailure, match="URL"):
        web_url(text)
