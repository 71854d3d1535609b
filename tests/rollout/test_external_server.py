"""Settings and rows reach an OpenAI-compatible server, and its replies reach a reward."""

import json
from pathlib import Path

from tests.model_server import ModelServer
from tests.rollout.test_episode import episode  # noqa: F401

MISTRAL_CALL = '[TOOL_CALLS]terminal[ARGS]{"command": "echo $((6 * 7))"}'


def engine(server):
    return "engine=openai", f"engine.base_url={server.url}", "engine.model=m"


def test_the_environments_parser_reads_what_the_server_leaves(episode, caplog):  # noqa: F811
    settings = "env.enabled_toolsets=[terminal]", "env.tool_call_parser=mistral"
    with ModelServer(lambda request: "1" if request.turn else MISTRAL_CALL) as server:
        episode("env=a.jsonl", *engine(server), *settings, "engine.context_length=99")
    assert "42" in server.requests[1].messages[-1]["content"]
    assert "engine.context_length is ignored" in caplog.text


def test_a_rows_thought_is_sent_and_a_trl_function_finds_the_replys(episode):  # noqa: F811
    asked = {"role": "user", "content": "1 + 1?"}
    prompt = [asked, {"role": "assistant", "content": "2", "reasoning_content": "Add."}, asked]
    Path("a.jsonl").write_text(json.dumps({"prompt": prompt}))
    Path("thinks.py").write_text(
        "def f(completions):\n"
        "    ((reply,),) = completions\n"
        "    return [reply['reasoning_content'] == 'Hm.' and '<think>Hm.' in reply['content']]"
    )
    with ModelServer(lambda request: "<think>Hm.</think>2") as server:
        shown = episode("env=a.jsonl", "reward=thinks.py:f", *engine(server))
    assert server.requests[0].messages == prompt
    assert "Reward 1" in shown
    assert shown.count("Hm.") == 1
