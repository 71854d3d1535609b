import random

import pytest

from environments.tools import register_tool, resolve_tools
from environments.tools.registry import TOOLS, built_in

TERMINAL = {"terminal", "process"}
FILE = {"read_file", "write_file", "patch", "search_files"}


def names(enabled=None, disabled=None, distribution=None, seed=0):
    schemas, valid = resolve_tools(enabled, disabled, distribution, random.Random(seed))
    assert [schema["function"]["name"] for schema in schemas] == sorted(valid)
    return valid


def test_enabled_and_disabled():
    assert names(["file", "terminal", "file"]) == TERMINAL | FILE <= names()
    assert names(["terminal", "file"], ["file"]) == TERMINAL
    assert names(["debugging"], ["terminal", "web"]) == FILE
    assert names([]) == set()
    assert names(["web"], ["file"], "terminal_only") == TERMINAL


def test_disabling_the_browser_leaves_web_search():
    @built_in()
    async def web_search(episode): ...

    assert "web_search" in names(["web", "browser"], ["browser"])
    assert names(["browser"], ["browser"]) == set()


def test_draws_follow_the_seed_and_the_table():
    draws = [names(distribution="development", seed=seed) for seed in range(600)]
    assert draws[:50] == [names(distribution="development", seed=seed) for seed in range(50)]
    assert sum(draw >= FILE for draw in draws) / 600 == pytest.approx(0.8, abs=0.05)
    assert sum(draw >= FILE | TERMINAL for draw in draws) / 600 == pytest.approx(0.64, abs=0.05)


def test_an_empty_draw_takes_the_likeliest():
    class Unlucky(random.Random):
        def random(self):
            return 0.999

    assert resolve_tools(None, None, "development", Unlucky())[1] == TERMINAL


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"enabled": ["fil"]}, "toolset 'fil'.*file"),
        ({"disabled": ["fil"]}, "toolset 'fil'.*file"),
        ({"enabled": "file"}, "list"),
        ({"distribution": "x"}, "distribution 'x'.*terminal_only"),
    ],
)
def test_unknown_names(arguments, message):
    with pytest.raises(ValueError, match=message):
        names(**arguments)


async def test_unavailable_tools_are_left_out_with_one_notice(call, caplog):
    @built_in(unavailable=lambda: "set SOME_KEY")
    async def vision_analyze(episode): ...

    for _ in range(3):
        assert names(["terminal", "vision", "moa"]) == TERMINAL
    assert caplog.messages == [
        "Tools left out: mixture_of_agents (not implemented); vision_analyze (set SOME_KEY)"
    ]
    assert "set SOME_KEY" in (await call("vision_analyze"))["error"]


def test_users_tools_join_toolsets():
    register_tool(lambda: 1, name="mine")
    register_tool(lambda: 1, name="more_files", toolset="file")
    assert names(["custom"]) == {"mine"} <= names()
    assert names(["file"]) == FILE | {"more_files"}


def test_schemas_have_the_documented_arguments():
    def shape(name):
        schema = TOOLS[name].schema["function"]["parameters"]
        return " ".join(schema["properties"]), schema["required"]

    assert shape("terminal") == (
        "command background timeout workdir pty notify_on_complete watch_patterns",
        ["command"],
    )
    assert shape("process") == ("action session_id data timeout offset limit", ["action"])
    assert shape("patch") == ("mode path old_string new_string replace_all patch", ["mode"])
    assert shape("search_files") == (
        "pattern target path file_glob limit offset output_mode context",
        ["pattern"],
    )
