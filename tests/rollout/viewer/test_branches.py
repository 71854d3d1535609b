"""Groups whose episodes fork, or whose turns have their own rewards."""

import re

import pytest
import yaml
from playwright.sync_api import expect

from environments.transcripts.html import transcript_html
from environments.transcripts.reading import transcripts_of
from tests.rollout.viewer import made_up
from tests.rollout.viewer.test_reading import ask, only_group
from train.config import AlgorithmConfig
from train.samples import read_samples


def flattened(nodes):
    return [own for node in nodes for own in (node, *flattened(node["children"]))]


def landmarks(html):
    found = re.findall(r'class="(?:turn|fork)">(.*?)</(?:span|p)>', html)
    return [re.sub("<.*?>", "", text) for text in found]


def test_a_tree_has_each_stretch_once_with_the_advantage_that_is_trained(train, serve, rng):
    group = made_up.branched_group(rng, "g")
    shown = ask(serve(train), "group", **only_group(train, group))
    nodes = flattened(shown["trees"])
    assert [(n["path"], n["turns"], n["reward"], n["episodes"]) for n in nodes] == [
        ([0], [1, 2], 0.25, []),
        ([0, 0], [3, 4], 0.5, []),
        ([0, 0, 0], [5, 5], 1, [0]),
        ([0, 0, 1], [5, 6], 0, [1]),
        ([0, 1], [3, 3], 0, [2, 3]),
        ([1], [1, 1], 0, [4, 5, 6, 7]),
    ]
    samples = read_samples(group, AlgorithmConfig(advantage="centred"))
    trained = [value for sample in samples for value in sample.advantages[::2]]
    assert [value for node in nodes for value in node["advantages"]] == pytest.approx(trained)
    assert shown["episodes"][3]["turn_advantages"] == shown["episodes"][2]["turn_advantages"]


def test_advantages_that_an_environment_set_come_before_those_of_turns(train, serve, rng):
    url, group = serve(train), made_up.branched_group(rng, "g")
    group["overrides"][0]["set_advantage_to_zero"] = True
    shown = ask(url, "group", **only_group(train, group))
    muted, sibling, *_ = shown["episodes"]
    assert (muted["advantage"], muted["turn_advantages"]) == (0, None)
    assert shown["trees"][0]["advantages"] == sibling["turn_advantages"][:2]

    group["advantages"] = [[0.5] * len(tokens) for tokens in group["tokens"]]
    sibling = ask(url, "group", **only_group(train, group))["episodes"][1]
    assert (sibling["advantage"], sibling["turn_advantages"]) == (0.5, None)


def test_turn_rewards_are_shown_with_their_advantages(train, serve, rng):
    algorithm = {"advantage": "centred", "credit": "turn"}
    (train / "config.yaml").write_text(yaml.safe_dump({"algorithm": algorithm}))
    group = made_up.with_turns(made_up.group(rng, "g", size=2), [2, 2]) | {"scores": [1, 0.5]}
    for marks, rewards in zip(group["overrides"], ([1, 0], [0, 0.5]), strict=True):
        marks["turn_rewards"] = rewards
    shown = ask(serve(train), "group", **only_group(train, group))
    assert shown["trees"] == []
    assert landmarks(shown["episodes"][0]["html"]) == [
        "turn 1 · reward 1 · advantage +0.25",
        "turn 2 · reward 0 · advantage \N{MINUS SIGN}0.25",
    ]


def test_turns_skip_replies_of_the_prompt_and_go_on_across_sequences():
    reply = {"role": "assistant", "content": "given"}
    marks = {"episode": 0, "branch": [1, 0, 1], "forked_after": [1, 2]}
    group = {
        "scores": [0, 0],
        "messages": [[reply] * 3, [reply] * 2],
        "overrides": [marks | {"turns": [[1, 1], [5, 1]]}, marks | {"turns": [[9, 2]]}],
    }
    html = transcript_html(transcripts_of(group)[0], 0, advantages=[0.5, 0.5])
    assert landmarks(html) == [
        "turn 1",
        "Forks after turn 1, into branch 1.0",
        "turn 2",
        "Forks after turn 2, into branch 1.0.1",
    ]
    assert [part.count("given") for part in re.split("turn \\d<", html)] == [1, 3, 1]


@pytest.mark.parametrize("name", ["branch", "forked_after", "turns", "turn_rewards"])
def test_marks_of_another_shape_leave_the_transcripts_readable(train, serve, rng, name):
    url = serve(train)
    for value in ("<i>", ["<i>", "<i>"], [["<i>", "<i>"]], [7] * 5, None):
        group = made_up.branched_group(rng, "g")
        group["overrides"][0][name] = value
        shown = ask(url, "group", **only_group(train, group))
        assert len(shown["episodes"]) == 8 and "<i>" not in shown["episodes"][0]["html"]
        assert ask(url, "time")["episodes"]


def test_the_timeline_has_shared_turns_once(train, serve, rng):
    only_group(train, made_up.branched_group(rng, "g"))
    began, episodes = made_up.EPOCH + made_up.STEP_SECONDS, ask(serve(train), "time")["episodes"]
    drawn = {e["number"]: (e["started"] - began, len(e["spans"]), e["from_fork"]) for e in episodes}
    assert drawn == {0: (0, 5, False), 1: (2, 2, True), 2: (1, 1, True), 4: (0, 1, False)}
    for episode in episodes:
        assert episode["started"] + sum(episode["spans"][-1][1:]) == episode["ended"]


def test_the_tree_leads_to_a_transcript_with_its_forks(page, serve, train, rng):
    only_group(train, made_up.branched_group(rng, "g"))
    page.goto(serve(train) + "#groups")
    expect(page.locator(".stretch")).to_have_count(6)
    page.locator(".trees .chip", has_text="#1").click()
    path = ["turns 1.2branch 0adv", r"turns 3.4branch 0\.0adv", r"turns 5.6branch 0\.0\.1adv"]
    expect(page.locator(".stretch.on")).to_have_text(list(map(re.compile, path)))
    chosen = page.locator(".episode[aria-current]")
    expect(chosen.locator("header").first).to_contain_text(re.compile(r"advantage .\d.* to \+\d"))
    expect(chosen.locator(".tool + .fork + .assistant .turn")).to_contain_text(["turn 3", "turn 5"])
    page.keyboard.press("t")
    expect(chosen.locator(".turn-start")).to_have_text([f"turn {n}" for n in range(1, 7)])
