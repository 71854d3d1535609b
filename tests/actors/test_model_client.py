from types import SimpleNamespace

import pytest

from actors.config import ClusterConfig
from actors.episodes.model_client import _reader
from parsers import Reply, get_parser


@pytest.mark.parametrize(
    ("text", "own_parser", "is_sent"),
    [("short", False, False), ("long" * 500, False, True), ("short", True, True)],
)
async def test_a_worker_parses_long_replies_and_all_of_a_users_format(text, own_parser, is_sent):
    class Worker:
        async def call(self, method, texts):
            return [Reply("from the worker")]

    async def wait_for(role, near):
        return [Worker()]

    plan = SimpleNamespace(
        cluster=ClusterConfig(),
        env_has_own_parser=own_parser,
        load_parser=lambda: get_parser("hermes"),
    )
    read = _reader(plan, SimpleNamespace(wait_for=wait_for), "node")
    assert (await read(text, None, False)).content == ("from the worker" if is_sent else text)
