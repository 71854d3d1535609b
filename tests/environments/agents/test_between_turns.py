"""The hook between turns, and compaction, with exact tokens."""

import copy
import json
from pathlib import Path

import pytest

from environments.compaction import SUMMARY_REQUEST
from environments.data.text_files import InputError
from environments.episode import snapshot
from environments.episode.built_in_loop import run_agent_loop
from environments.episode.turn_hook import hook_of
from environments.loading import load_module
from environments.outcome import Timing
from environments.turns import NextTurn
from sandboxes.interface import SandboxError
from tests.environments.agents.conftest import Env
from tests.environments.scripted import ScriptedEngine, answer, calling

GAME = load_module("examples/guessing_game.py", Path(__file__).parents[3]).GuessingGame


class Game(Env):
    between_turns = GAME.between_turns


def steered_by(hook):
    return type("Steered", (Env,), {"between_turns": lambda self, *args: hook(*args)})


def saying(*texts):
    return ScriptedEngine([answer(text) for text in texts])


def said(messages):
    return [message["content"] for message in messages]


async def test_a_game_is_one_exact_sequence_with_a_reward_for_each_turn():
    env = Game.make(engine := saying("3", "what?", "9", "7"))
    scored = await env.scored()
    assert said(scored.messages)[1:] == [
        "3",
        "Higher.",
        "what?",
        "Say a number.",
        "9",
        "Lower.",
        "7",
    ]
    assert len(env.nodes) == 1 and not scored.truncated
    engine.assert_trained_as_sampled(env.nodes)
    assert (env.result.turn_rewards, env.result.state) == ([-0.1, -0.2, -0.1, 0], {"won": True})
    assert (scored.reward, scored.reward_parts["turn_rewards"]) == pytest.approx((0.6, -0.4))


async def test_the_last_turn_is_rewarded_and_gets_no_answer():
    scored = await Game.make(
        saying("1", "2"), max_agent_turns=2, reward_isolation="process"
    ).scored()
    assert (scored.reward, scored.truncated) == (pytest.approx(0.8), True)
    assert said(scored.messages)[-1] == "2" and not scored.cut_off
    assert (
        await Game.make(saying("1 " * 9), max_agent_turns=1, max_token_length=3).scored()
    ).cut_off


async def test_the_hook_sees_tool_results_and_the_sandbox_and_may_end_the_episode():
    async def hook(item, result, ctx):
        assert result.messages[-1]["role"] == "tool"
        return NextTurn(done=True) if ctx.read_text("made") is not None else None

    commands = [calling(("terminal", {"command": command})) for command in ("ls", "touch made")]
    env = steered_by(hook).make(ScriptedEngine(commands), enabled_toolsets=["terminal"])
    scored = await env.scored()
    assert (scored.turns, scored.truncated) == (2, False)


async def test_a_new_history_starts_a_sequence_and_the_reward_sees_both():
    def hook(item, result, ctx):
        if result.turns_used == 1:
            return NextTurn("And now?", history=[{"role": "system", "content": "Anew."}])

    env = steered_by(hook).make(engine := saying("a", "b"))
    await env.scored()
    assert list(map(said, env.result.conversations)) == [["Go.", "a"], ["Anew.", "And now?", "b"]]
    assert len(env.nodes) == 2
    engine.assert_trained_as_sampled(env.nodes)


async def test_the_hooks_commands_are_on_the_policys_time():
    def hook(item, result, ctx):
        return NextTurn(str(ctx.terminal("sleep 60")["exit_code"]))

    scored = await steered_by(hook).make(saying("a", "b"), max_agent_seconds=0.3).scored()
    assert (scored.turns, scored.truncated) == (1, True)


@pytest.mark.parametrize(
    ("hook", "cause"),
    [
        (lambda: "Higher.", "returned 'Higher.', not a NextTurn"),
        (lambda: NextTurn(reward=float("nan")), "not a finite number"),
        (lambda: NextTurn(["Higher."]), "must list messages with a role"),
        (lambda: NextTurn({"role": "user"}), "must list messages with a role"),
        (lambda: NextTurn([{"role": "assistant"}]), "cannot speak for the model"),
        (lambda: NextTurn(history=[]), "something for the model to answer"),
        (lambda: NextTurn(history=[{"role": "assistant"}]), "something for the model to answer"),
    ],
)
async def test_a_mistake_in_the_hook_loses_the_episode(hook, cause):
    assert cause in (await steered_by(lambda *_: hook()).make(saying("a")).outcome()).cause


async def test_a_sandbox_failure_that_the_hook_catches_still_loses_the_episode():
    def hook(item, result, ctx):
        ctx.cleanup()
        with pytest.raises(SandboxError):
            ctx.terminal("true")

    assert (await steered_by(hook).make(saying("a")).outcome()).stage == "sandbox"


async def test_a_reward_part_cannot_take_the_name_of_the_turns_sum():
    class Clashing(Game):
        async def compute_reward(self, item, result, ctx):
            return {"turn_rewards": sum(result.turn_rewards)}

    assert "added to it already" in (await Clashing.make(saying("7")).outcome()).cause


async def test_an_episode_resumes_from_a_snapshot_with_its_state_rewards_and_tokens():
    def hook(item, result, ctx):
        result.state["seen"] = [*result.state.get("seen", []), result.messages[-1]["content"]]
        history = result.messages[:1] if result.turns_used == 1 else None
        return NextTurn("More.", 0.5, history, done=result.turns_used == 3)

    env, saved = steered_by(hook).make(engine := saying("a", "b", "c")), []
    task, server, steer = env.make_task(7), engine.server(), hook_of(env, 7, "task")

    async def save(result):
        saved.append(
            snapshot.encode(snapshot.Snapshot(result, server.save(), Timing(0), b""), task)
        )

    whole = await run_agent_loop(task, server, "task", None, save, steer)
    half, again = snapshot.decode(saved[1], task), saying("c").server()
    again.restore(half.threads)
    resumed = await run_agent_loop(task, again, "task", half.result, None, steer)
    assert (resumed.state, resumed.turn_rewards) == ({"seen": ["a", "b", "c"]}, [0.5] * 3)
    assert resumed.conversations == whole.conversations
    tokens = [[n.masked_tokens for n in r.managed_state["nodes"]] for r in (resumed, whole)]
    assert tokens[0] == tokens[1]

    whole.state, whole.managed_state = {"board": {(1): "x"}}, None
    with pytest.raises(TypeError, match="JSON would change"):
        await save(whole)


def noisy(count):
    return [calling(("terminal", {"command": f"printf %0{150 + n}d 0"})) for n in range(count)]


async def opening_size():
    engine = saying("a")
    await Env.make(engine, enabled_toolsets=["terminal"]).scored()
    return len(engine.calls[0].prompt)


async def test_a_summary_is_sampled_in_the_old_sequence_and_opens_the_new():
    engine = ScriptedEngine([*noisy(1), answer("<think>hm</think>I printed."), answer("Done.")])
    env = Env.make(engine, enabled_toolsets=["terminal"], compact_at_tokens=await opening_size())
    scored = await env.scored()
    assert (scored.turns, scored.truncated, len(env.nodes)) == (2, False, 2)
    assert said(scored.sequences[0].messages)[-2] == SUMMARY_REQUEST
    assert said(scored.messages) == ["Go.\n\nYour notes on the work so far:\nI printed.", "Done."]
    assert "0" * 150 in json.dumps(env.result.conversations[0])
    engine.assert_trained_as_sampled(env.nodes)


async def test_trimming_lets_an_episode_outlast_its_context_window():
    opening = await opening_size()
    settings = {"enabled_toolsets": ["terminal"], "window": opening + 1200}
    script = [*noisy(12), answer("Done.")]
    assert (await Env.make(ScriptedEngine(copy.copy(script)), **settings).scored()).truncated

    engine = ScriptedEngine(script)
    env = Env.make(engine, **settings, compact_at_tokens=opening + 600, compaction="trim")
    scored = await env.scored()
    assert (scored.turns, scored.truncated) == (13, False)
    for conversation in env.result.conversations[1:]:
        assert conversation[0]["content"] == "Go.\n\nEarlier turns were removed to save room."
    engine.assert_trained_as_sampled(env.nodes)


async def test_trimming_keeps_the_latest_whole_turns_that_fit():
    long, short = "word " * 200, "ok"
    env = Game.make(saying(long, short, short, "7"), compact_at_tokens=1080, compaction="trim")
    await env.scored()
    assert said(env.result.conversations[-1])[-3:] == [short, "Say a number.", "7"]
    assert len(env.result.conversations) == 2 and long not in said(env.result.messages)


async def test_a_result_that_overfills_the_window_is_trimmed_away():
    opening, flood = await opening_size(), calling(("terminal", {"command": "printf %09999d 0"}))
    settings = {"enabled_toolsets": ["terminal"], "compact_at_tokens": 10**6}
    env = Env.make(ScriptedEngine([flood, answer("Done.")]), window=opening + 500, **settings)
    assert said((await env.scored()).messages)[1:] == ["Done."]


async def test_a_users_unanswered_words_outlive_a_summary():
    env = Game.make(saying("1", "I said 1.", "7"), compact_at_tokens=1)
    scored = await env.scored()
    assert said(scored.messages)[0].endswith("I said 1.\n\nHigher.")


async def test_with_no_room_for_a_summary_the_conversation_is_trimmed(caplog):
    opening, engine = await opening_size(), ScriptedEngine([*noisy(1), answer("Done.")])
    settings = {"enabled_toolsets": ["terminal"], "compact_at_tokens": opening}
    scored = await Env.make(engine, window=opening + 150, **settings).scored()
    assert said(scored.messages) == ["Go.\n\nEarlier turns were removed to save room.", "Done."]
    assert "gave no summary" in caplog.text


@pytest.mark.parametrize(
    ("env_class", "settings", "words"),
    [
        (Game, {"harness": "true"}, "between_turns is for the built-in loop"),
        (Env, {"harness": "true", "compact_at_tokens": 9}, "compact_at_tokens is for the built-in"),
        (Env, {"harness": "true", "mcp_servers": {"a": {"command": "a"}}}, "mcp_servers is for"),
        (Env, {"compaction": "trim"}, "needs env.compact_at_tokens"),
    ],
)
def test_a_setting_that_would_have_no_effect_is_refused(env_class, settings, words):
    with pytest.raises(InputError, match=words):
        env_class.make(None, **settings)
