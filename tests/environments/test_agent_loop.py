import json
import uuid
from types import SimpleNamespace

import pytest
from atroposlib.envs.server_handling.managed_server import ManagedServer

from environments.agent_loop import HermesAgentLoop
from environments.episode import workspaces
from environments.models.managed_server import ContextFull
from environments.outcome import Scored, scored_data_group
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from sandboxes.interface import SandboxError
from tests.environments.scripted import QWEN, ScriptedEngine, answer, calling
from tests.parsers.families import FAMILIES

TOOLS, NAMES = resolve_tools(["terminal", "file"], None, None, None)
WITH_TOOLS = [name for name, family in FAMILIES.items() if family.parser]


@pytest.fixture
def task_id():
    task_id = uuid.uuid4().hex
    yield task_id
    ToolContext(task_id).cleanup()


async def run(server, task_id, tools=TOOLS[:1], **options):
    loop = HermesAgentLoop(server, tools, NAMES, task_id=task_id, **options)
    return await loop.run([{"role": "user", "content": "Do the work."}])


def results(result):
    return [json.loads(m["content"]) for m in result.messages if m["role"] == "tool"]


@pytest.mark.parametrize("name", WITH_TOOLS)
async def test_every_family_trains_on_the_ids_that_it_sampled(name, task_id):
    family = FAMILIES[name]
    control = family.answer_end
    ToolContext(task_id).write_file("trap", control)
    terminal = [tool for tool in TOOLS if tool["function"]["name"] == "terminal"]
    first = calling(("terminal", {"command": "echo one > a"}), family=family)
    both = [("terminal", {"command": "cat a"}), ("terminal", {"command": "cat trap"})]
    replies = [f"<think>the plan</think>{first}", calling(*both, family=family)]
    replies[1] = f"<think>more</think>{replies[1]}"
    engine = ScriptedEngine([*replies, answer("<think>so</think>the answer", family)], family)
    server = engine.server()

    result = await run(server, task_id, terminal)

    assert isinstance(server, ManagedServer)
    assert (result.turns_used, result.finished_naturally, result.truncated) == (3, True, False)
    assert [r["output"].strip() for r in results(result)] == ["", "one", control]
    assert result.reasoning_per_turn == ["the plan", "more", "so"]
    (node,) = result.managed_state["nodes"]
    engine.assert_trained_as_sampled([node])
    assert node.tokens != family.encode(node.full_text)
    assert [version for _, version in node.metadata["policy_versions"]] == [0, 1, 2]
    after_second_reply = engine.calls[2].prompt[len(engine.calls[1].prompt + engine.calls[1].ids) :]
    control_id = family.tokenizer().convert_tokens_to_ids(control)
    text = family.tokenizer().decode(after_second_reply)
    assert text.count(control) == after_second_reply.count(control_id) + 1


async def test_a_malformed_call_earns_an_error_and_another_turn(task_id):
    broken = '<tool_call>{"name": "terminal", "arguments": {,}}</tool_call>'
    good = calling(("terminal", {"command": "echo fine"}))
    engine = ScriptedEngine([answer(broken), broken + good, answer("Done.")])
    result = await run(engine.server(), task_id)

    assert (result.turns_used, result.finished_naturally, result.malformed_calls) == (3, True, 2)
    first, second, third = results(result)
    assert "could not be read" in first["error"]
    assert second["output"].strip() == "fine"
    assert "could not be read" in third["error"]
    assert [(error.turn, error.arguments) for error in result.tool_errors] == [
        (1, broken),
        (2, broken),
    ]
    called = [call["id"] for m in result.messages for call in m.get("tool_calls", [])]
    assert called == [m["tool_call_id"] for m in result.messages if m["role"] == "tool"]
    (node,) = result.managed_state["nodes"]
    engine.assert_trained_as_sampled([node])
    assert "could not be read" in node.full_text


async def test_mistakes_are_results_and_a_failing_command_is_no_tool_error(task_id):
    calls = [("dance", {}), ("terminal", {}), ("terminal", {"command": "(exit 3)"})]
    result = await run(ScriptedEngine([calling(*calls), answer("Done.")]).server(), task_id)
    unknown, incomplete, failing = results(result)
    assert "Unknown tool 'dance'" in unknown["error"]
    assert "command" in incomplete["error"]
    assert (failing["exit_code"], failing["error"]) == (3, None)
    assert [error.tool_name for error in result.tool_errors] == ["dance", "terminal"]


async def test_the_turn_limit_truncates(task_id):
    engine = ScriptedEngine([calling(("terminal", {"command": "true"}))] * 3)
    result = await run(engine.server(), task_id, max_turns=2)
    assert (result.turns_used, result.finished_naturally, result.truncated) == (2, False, True)
    engine.assert_trained_as_sampled(result.managed_state["nodes"])


async def test_a_reply_cut_inside_a_call_is_closed_and_answered(task_id):
    engine = ScriptedEngine([calling(("terminal", {"command": "x" * 99})), answer("y" * 99)])
    result = await run(engine.server(), task_id, max_tokens=40)
    assert (result.malformed_calls, result.finished_naturally, result.truncated) == (1, False, True)
    (node,) = result.managed_state["nodes"]
    engine.assert_trained_as_sampled([node])
    assert "<|im_end|>\n<|im_start|>user\n<tool_response>" in node.full_text


async def test_a_full_context_ends_the_episode_and_cuts_nothing(task_id):
    flood = calling(("terminal", {"command": "seq 5000"}))
    engine = ScriptedEngine([flood, answer("never asked")])
    result = await run(engine.server(context_length=3000), task_id)
    assert (result.turns_used, result.truncated) == (1, True)
    assert results(result)[0]["output"].split()[-1] == "5000"
    (call,) = engine.calls
    assert result.managed_state["nodes"][0].tokens == call.prompt + call.ids

    room = len(call.prompt) + 5
    result = await run(ScriptedEngine([answer("y" * 99)]).server(context_length=room), task_id)
    assert result.truncated
    assert len(result.managed_state["nodes"][0].tokens) == room

    with pytest.raises(ContextFull, match="context window of 10"):
        await run(engine.server(context_length=10), task_id)


async def test_faults_of_the_infrastructure_are_raised_not_scored(task_id):
    true = calling(("terminal", {"command": "true"}))
    with pytest.raises(ConnectionError):
        await run(ScriptedEngine([true, ConnectionError()]).server(), task_id)

    async def unreachable(*_):
        raise SandboxError("gone")

    workspaces.attach("unreachable", SimpleNamespace(call_tools=unreachable))
    with pytest.raises(SandboxError):
        await run(ScriptedEngine([true]).server(), "unreachable")
    workspaces.detach("unreachable")


async def test_a_server_without_a_parser_has_its_text_read_as_hermes(task_id):
    replies = [
        SimpleNamespace(
            content=QWEN.write_calls([("terminal", {"command": "echo read"})]),
            tool_calls=None,
            reasoning_details=[{"text": "why"}],
        ),
        SimpleNamespace(content="Done.", tool_calls=None, reasoning="because"),
    ]

    async def chat_completion(**_):
        return SimpleNamespace(choices=[SimpleNamespace(message=replies.pop(0))])

    result = await run(SimpleNamespace(chat_completion=chat_completion), task_id)
    assert results(result)[0]["output"].strip() == "read"
    assert result.reasoning_per_turn == ["why", "because"]
    assert (result.finished_naturally, result.managed_state) == (True, None)


async def test_a_group_is_unshifted_and_marks_what_was_not_sampled(task_id):
    engine = ScriptedEngine([answer("Yes.")])
    result = await run(engine.server(), task_id, temperature=0.7)
    group = scored_data_group([Scored.of(result, 0.5, 0.7)], "group-3", 0.7)
    (call,) = engine.calls
    assert call.temperature == 0.7
    assert group["tokens"] == [call.prompt + call.ids]
    assert group["masks"] == [[-100] * len(call.prompt) + call.ids]
    assert group["inference_logprobs"] == [[1.0] * len(call.prompt) + call.logprobs]
    assert group["scores"] == [0.5]
    assert group["messages"] == [result.messages]
    assert group["generation_params"] == {"temperature": 0.7}
    assert group["group_overrides"] == {"group_id": "group-3"}
