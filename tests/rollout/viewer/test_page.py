"""The page in a real Chromium."""

import json
import re

from playwright.sync_api import expect

from environments.transcripts.page import write_page
from rollout.viewer import search
from tests.rollout.viewer import made_up

MARKUP = '</pre></title><script>alert(1)</script><img src="x.png" onerror="alert(1)">'


def chart(page, title):
    return page.locator(".chart", has=page.get_by_role("img", name=title, exact=True))


def test_runs_are_overlaid_with_their_differences(page, serve, train, rng):
    config = {"train": {"steps": 10, "lr": 0.002}, "algorithm": {"advantage": "centred"}}
    second = made_up.start_run(train.parent / "second", "train", config)
    made_up.write_lines(second / "metrics.jsonl", [{"step": 1, "reward/mean": 0.875}])
    page.goto(serve(train, second))
    expect(chart(page, "Reward").locator(".line")).to_have_count(2)
    expect(page.locator(".differences td")).to_have_text(["train.lr", "0.001", "0.002"])
    page.locator(".section > summary", has_text="busy").click()
    expect(chart(page, "busy/engines").locator(".latest")).to_have_text("0.7")

    page.get_by_role("img", name="Reward", exact=True).press("Home")
    expect(page.locator("#tooltip")).to_contain_text(re.compile("Step 1.*second.*0.875"))
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(page.locator(".where")).to_have_text(["step 2 · group-3", "step 2 · group-2"])


def test_a_folder_lists_runs_of_every_job(page, serve, train, rng):
    for job in ("process", "evaluate", "serve"):
        run = made_up.start_run(train.parent / job, job, {})
        made_up.write_lines(run / "metrics.jsonl", [made_up.metrics(rng, 1, job)])
    made_up.write_lines(train.parent / "process/groups.jsonl", [made_up.group(rng, "g")])
    samples = [made_up.sample(rng, 0, attempt) for attempt in range(3)]
    made_up.write_lines(train.parent / "evaluate/samples.jsonl", samples)
    page.goto(serve(train.parent))
    expect(page.locator("tbody tr")).to_have_count(4)
    page.get_by_role("link", name="evaluate").click()
    expect(page.locator(".episode > header > a")).to_have_text([f"Attempt {n}" for n in range(3)])
    page.keyboard.press("1")
    expect(page.locator("table")).to_contain_text("eval/success")
    page.keyboard.press("2")
    page.get_by_label("Run", exact=True).select_option("process")
    expect(page.locator(".episode")).to_have_count(4)
    page.get_by_label("Run", exact=True).select_option("serve")
    expect(page.locator(".list")).to_contain_text("sends its groups to a run-api")
    page.get_by_role("link", name="time").click()
    expect(page.locator(".verdict")).to_contain_text("waiting for the engines")


def test_an_episode_is_found_read_and_linked_by_keyboard(page, serve, train, rng, monkeypatch):
    monkeypatch.setattr(search, "SLICE_SECONDS", -1)
    group = made_up.group(rng, "wanted") | {"scores": [0, 0, 1, 0]}
    group["messages"][2][-1]["content"] = "A rare word."
    made_up.write_lines(train / "groups" / "step-1.jsonl", [group])
    page.goto(serve(train) + "#groups")
    expect(page.locator(".list a")).to_have_count(5)
    page.keyboard.press("j")
    expect(page.locator(".title h2")).to_have_text("group-4")
    page.keyboard.press("2")
    expect(page.locator(".title h2")).to_have_text("group-5")
    page.keyboard.press("/")
    page.keyboard.type("RARE word\n")
    chosen = page.locator(".episode[aria-current]")
    expect(chosen).to_contain_text("Episode 2reward 1advantage +0.75")
    expect(chosen).to_contain_text("A rare word.")
    expect(chosen.locator(".reasoning").first).to_contain_text("First I should read the file.")
    assert page.evaluate("CSS.highlights.get('found').size") == 1
    page.keyboard.press("l")
    page.keyboard.press("f")
    expect(page.locator(".episode > header > a")).to_have_text(["Episode 3"])

    link = chosen.get_by_role("link").evaluate("a => a.href")
    page.goto("about:blank")
    page.goto(link)
    expect(chosen).to_contain_text("Episode 3reward 0advantage −0.25")
    expect(page.locator(".where")).to_have_text(["step 1 · wanted"])
    expect(chosen).to_be_in_viewport(ratio=0.5)


def test_a_long_list_grows_as_it_is_scrolled(page, serve, train, rng):
    groups = [made_up.group(rng, f"many-{n}", size=1) for n in range(100)]
    made_up.write_lines(train / "groups" / "step-3.jsonl", groups)
    page.goto(serve(train) + "#groups")
    expect(page.locator(".list-status")).to_contain_text("so far")
    shown = page.locator(".list a").count()
    page.locator(".list a").last.scroll_into_view_if_needed()
    expect(page.locator(".list a").nth(shown + 1)).to_be_attached()


def test_tokens_show_what_was_trained_on(page, serve, train, rng, tokenizer):
    tokenizer.save(str(train / "tokenizer.json"))
    ids = tokenizer.encode("." * 1000 + "<b>" + "x" * 4000).ids
    group = made_up.group(rng, "g", size=1) | {
        "tokens": [ids],
        "masks": [[-100] * 1000 + ids[1000:]],
        "inference_logprobs": [[1.0] * 1000 + [-4.0] + [0.0] * 4002],
        "overrides": [{"policy_versions": [[1000, 1], [1003, 2]]}],
    }
    made_up.write_lines(train / "groups" / "step-3.jsonl", [group])
    page.goto(serve(train) + "#groups?as=tokens")
    tokens = page.get_by_role("group", name="Tokens")
    expect(tokens).to_contain_text(re.compile(r"^\.{80}840 tokens of context\.{80}<b>policy 2x"))
    colours = [
        span.evaluate("span => getComputedStyle(span).backgroundColor")
        for span in (tokens.locator(".sampled").nth(n) for n in range(3))
    ]
    assert colours[0] != colours[1] == colours[2]
    tokens.press("ArrowRight")
    expect(page.locator("#tooltip")).to_contain_text(re.compile("position1000.*logprob−4"))
    for name in ("tokens of context", "more tokens"):
        tokens.locator("button", has_text=name).click()
    expect(tokens.locator("span")).to_have_count(5003)
    expect(tokens.locator(".sampled")).to_have_count(4003)


def test_the_timeline_names_the_bottleneck_and_opens_episodes(page, serve, train):
    page.goto(serve(train) + "#time")
    expect(page.locator(".verdict code")).to_have_text("engine.replicas=2")
    lanes = ["Trainer", "Engines", "Parsers", "Sandboxes", "Rewards", "Episodes"]
    expect(page.locator(".lane")).to_have_text(lanes)
    page.keyboard.press("k")
    expect(page.get_by_role("heading", name="Steps 1 to 2")).to_be_visible()
    engines = page.locator(".timeline path.stage-engine").last.bounding_box()
    page.mouse.click(engines["x"] + 40, engines["y"] + 3)
    expect(page.locator(".title")).to_contain_text("step 1")
    expect(page.locator(".episode[aria-current]")).to_have_count(1)


def test_a_live_run_starts_grows_and_rolls_back(page, serve, tmp_path, rng):
    def write(steps):
        for step in range(1, 4):
            (run / "groups" / f"step-{step}.jsonl").unlink(missing_ok=True)
        for step in range(1, steps + 1):
            made_up.write_lines(run / f"groups/step-{step}.jsonl", [made_up.group(rng, f"g{step}")])
        lines = [{"step": n, "reward/mean": n / 10} for n in range(steps + 1)]
        made_up.write_lines(run / "metrics.jsonl", lines)
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")  # Polls at once.

    run = made_up.start_run(tmp_path / "live", "train", {})
    page.goto(serve(run))
    expect(page.locator(".notice")).to_contain_text("no metrics yet")
    write(steps=3)
    expect(chart(page, "Reward").locator(".latest")).to_have_text("0.3")
    page.keyboard.press("2")
    expect(page.locator(".title h2")).to_have_text("g3")
    write(steps=1)
    page.get_by_role("button", name="Refresh").click()
    expect(page.locator(".where")).to_have_text(["step 1 · g1"])
    expect(page.locator(".pane")).to_contain_text("g3 is not in this run any more")
    page.keyboard.press("1")
    expect(chart(page, "Reward").locator(".latest")).to_have_text("0.1")


def test_text_stays_text_in_every_view_and_in_the_written_page(page, serve, train, rng):
    text = f"{MARKUP} \ud83d"
    call = {"function": {"name": text, "arguments": json.dumps({text: text})}}
    group = made_up.group(rng, text, size=1, step=3)
    group["group_overrides"] |= {"env": text, "lost": [{"stage": text, "cause": text}]}
    group["messages"][0] = [
        {"role": "user", "content": text},
        {"role": "assistant", "content": text, "reasoning_content": text, "tool_calls": [call]},
        {"role": "tool", "content": "x" * 200_000 + "the middle" + "x" * 200_000},
    ]
    made_up.write_lines(train / "groups" / "step-3.jsonl", [group])
    made_up.write_lines(train / "metrics.jsonl", [{"step": n, text: n} for n in (1, 2)])
    (train / "config.yaml").write_text(json.dumps({"env": {MARKUP: MARKUP}}))
    (train / "error.log").write_text(MARKUP)
    write_page([group], train / "groups.html")

    url = serve(train)
    for address in (f"{url}#curves", f"{url}#config", f"{url}#groups"):
        page.goto(address)
        expect(page.locator("main")).to_contain_text(MARKUP)
        expect(page.locator("main :is(script, img)")).to_have_count(0)
    expect(page.locator(".cut")).to_have_text("380,010 characters left out")
    messages = page.locator(".message").all_inner_texts()
    assert "".join(messages).count(f"{MARKUP} \ufffd") == 6
    page.get_by_role("button", name="Show them whole").click()
    expect(page.locator(".result")).to_contain_text("the middle")

    page.goto((train / "groups.html").as_uri())
    assert page.locator(".message").all_inner_texts() == messages
    expect(page.locator("script, img")).to_have_count(0)


def test_a_point_of_the_held_out_curve_opens_its_episodes_beside_another_step(
    page, serve, evaluated
):
    page.goto(serve(evaluated))
    expect(chart(page, "Reward, by part").locator(".legend")).to_have_text("tests")
    chart(page, "Held-out success").locator("circle").last.click(force=True)
    expect(page.locator(".where")).to_have_text(["task-0", "task-1", "task-2", "hard · task-0"])
    expect(page.locator(".title")).to_contain_text("task-0step 32 of 2 passed")
    expect(page.locator(".answer pre")).to_have_text("return n / 2")
    expect(page.locator(".reward-parts").first).to_have_text("tests 1.125length -0.125")
    expect(page.locator(".info dl").first).to_contain_text("failures0")
    expect(page.locator(".warning")).to_be_hidden()

    page.keyboard.press("c")
    expect(page.locator(".list b")).to_have_text(["0 → 1", "1 → 0", "1 → 1", "0 → 0"])
    before, after = (page.get_by_role("region", name=f"Step {step}") for step in (0, 3))
    expect(before).to_contain_text("1 failed, 2 passed")
    expect(after).to_contain_text("3 passed")
    left, right = before.bounding_box(), after.bounding_box()
    assert left["y"] == right["y"] and left["x"] + left["width"] < right["x"]
    expect(after).to_be_in_viewport(ratio=0.3)
    page.get_by_label("Change").select_option("worse")
    expect(page.locator(".where")).to_have_text(["task-1"])
    page.reload()
    expect(after).to_contain_text("0 of 2 passed")

    before.get_by_role("link", name="Attempt 1").click()
    expect(page.locator(".title")).to_contain_text("task-1step 0")
    expect(page.locator(".episode[aria-current]")).to_contain_text("Attempt 1reward 1passed")

    page.keyboard.press("1")
    page.get_by_role("img", name="Success, by evaluation set").press("Home")
    page.keyboard.press("Enter")
    expect(page.locator(".where")).to_have_text(["hard · task-0"])
    expect(page.get_by_label("Evaluation set")).to_have_value("hard")
    expect(page.get_by_label("Step", exact=True)).to_have_value("0")


def test_evaluations_that_are_not_stored_or_come_later(page, serve, train):
    made_up.write_lines(train / "metrics.jsonl", [{"step": n, "eval/success": n} for n in (0, 1)])
    page.goto(serve(train))
    page.get_by_role("img", name="Held-out success").press("Home")
    page.keyboard.press("Enter")
    expect(page.locator(".notice")).to_have_text("This run has no stored evaluation episodes.")
    made_up.write_lines(train / "evals" / "step-1.jsonl", [made_up.eval_sample(7, 0, True)])
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator(".list")).to_contain_text("Step 0 has no stored evaluation episodes.")
    page.get_by_label("Step", exact=True).select_option("1")
    expect(page.locator(".title h2")).to_have_text("task-7")


def test_a_score_of_training_tasks_is_never_called_held_out(page, serve, evaluated):
    scores = {"eval/success": 0.5, "eval/reward_mean": 0.5, "eval/reward/tests": 0.5}
    other = made_up.start_run(evaluated.parent / "other", "train", {})
    made_up.write_lines(other / "metrics.jsonl", [{"step": n, **scores} for n in (0, 3)])
    lines = [{"step": n, "eval/on_training_tasks": 1, **scores} for n in (0, 3)]
    made_up.write_lines(evaluated / "metrics.jsonl", [*lines, {"step": 4}])
    url = serve(evaluated.parent)
    for address, words in {
        "curves?run=first": "Evaluation success (on training tasks)",
        "curves?run=first&overlay=first&overlay=other": "success (partly on training tasks)",
        "runs": "0.5 on training tasks",
        "evals?run=first": "Scored on tasks that are trained on",
    }.items():
        page.goto(f"{url}#{address}")
        expect(page.get_by_text(words)).to_be_visible()
        assert "held-out" not in page.content().lower()


def test_parts_info_and_a_lost_item_are_shown_as_text(page, serve, train, rng):
    marks = {"reward_parts": {MARKUP: 0.25}, "info": {MARKUP: MARKUP}}
    group = made_up.group(rng, "g", size=1)
    group["overrides"][0] |= marks
    group["group_overrides"]["lost"] = [{"stage": "reward", "cause": "It died", "item": MARKUP}]
    made_up.write_lines(train / "groups" / "step-3.jsonl", [group])
    sample = made_up.eval_sample(0, 0, True, env=MARKUP, eval_set=MARKUP, answer=MARKUP, **marks)
    made_up.write_lines(train / "evals" / "step-0.jsonl", [sample])
    write_page([group], train / "groups.html")
    url = serve(train)
    for address in (f"{url}#evals", (train / "groups.html").as_uri(), f"{url}#groups"):
        page.goto(address)
        expect(page.locator(".reward-parts")).to_have_text(f"{MARKUP} 0.25")
        expect(page.locator(".info :is(dt, dd)")).to_have_text([MARKUP, MARKUP])
        expect(page.locator(":is(main, .episode) :is(script, img)")).to_have_count(0)
    expect(page.locator(".item")).to_have_text(f"Its item: {MARKUP}")


def test_the_theme_follows_the_system_until_it_is_switched(page, serve, train):
    page.emulate_media(color_scheme="dark")
    page.goto(serve(train))
    expect(page.locator("html")).to_have_css("background-color", "rgb(17, 19, 23)")
    page.get_by_role("button", name="Light or dark").click()
    page.reload()
    expect(page.locator("html")).to_have_css("background-color", "rgb(245, 246, 248)")


def test_an_sft_run_shows_its_losses_first_and_offers_no_groups(page, serve, tmp_path):
    run = made_up.start_run(tmp_path / "sft", "sft", {"train": {"steps": 2}})
    lines = [{"step": n, "train/loss": 1 / n, "eval/loss": 2 / n} for n in (1, 2)]
    made_up.write_lines(run / "metrics.jsonl", lines)
    page.goto(serve(run))
    expect(page.locator(".latest")).to_have_text(["0.5", "1"])
    expect(page.locator("#tabs a:visible")).to_have_text(["curves", "time", "config", "runs"])
    page.get_by_role("img", name="Training loss").press("Home")
    page.keyboard.press("Enter")
    assert "#curves" in page.url
