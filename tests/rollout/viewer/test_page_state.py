"""In a real Chromium: what the page says of a run, and what it keeps while its reader moves."""

import json
import re

import pytest
from playwright.sync_api import expect

from rollout.errors import Terminated
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import values
from tests.rollout.viewer import made_up
from tests.rollout.viewer.test_page import chart

IS_HIT_SEEN = """() => [...CSS.highlights.get("found") ?? []].some((hit) => {
  const range = new Range();
  range.setStart(hit.startContainer, hit.startOffset);
  range.setEnd(hit.endContainer, hit.endOffset);
  const { x, y, height } = range.getClientRects()[0];
  return document.elementFromPoint(x + 2, y + height / 2) === hit.startContainer.parentElement;
})"""


def poll(page):
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def add_step(run, rng, step, groups=2):
    own = [made_up.group(rng, f"new-{step}-{n}", step=step) for n in range(groups)]
    made_up.write_lines(run / "groups" / f"step-{step}.jsonl", own)
    lines = [made_up.metrics(rng, n) for n in range(1, step + 1)]
    made_up.write_lines(run / "metrics.jsonl", lines)


def scroll(locator, top):
    assert locator.evaluate("(element, top) => (element.scrollTop = top, element.scrollTop)", top)


def drag(page, locator):
    box = locator.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.7, box["y"] + 30)
    page.mouse.up()


def test_a_stopped_run_whose_loss_is_nan_says_both(page, serve, tmp_path):
    folder, nan = RunFolder(tmp_path / "run"), float("nan")
    with pytest.raises(Terminated), folder.writing(values()):
        folder.add_metrics({"step": 0, "eval/success": 0.25})
        for step, loss in enumerate([0.5, nan, 0.4, 0.3, nan], 1):
            folder.add_metrics({"step": step, "train/loss": loss, "reward/mean": loss, "odd": nan})
        raise Terminated
    page.goto(serve(folder.path))
    expect(page.locator("#status .badge")).to_have_text("stopped")
    expect(page.locator(".ending")).to_have_text("run is stopped. SIGTERM stopped it.")
    expect(chart(page, "Held-out success").locator(".latest")).to_have_text("0.25 at step 0")
    page.locator(".alarm").get_by_role("button", name="odd").click()
    expect(chart(page, "odd").locator(".gaps")).to_be_attached()
    page.locator(".alarm").get_by_role("button", name="train/loss").click()
    loss = chart(page, "train/loss")
    expect(loss.locator(".latest")).to_have_text("NaN")
    expect(loss.locator(".line")).to_have_attribute("d", re.compile("^M[^ML]+M[^ML]+L[^ML]+$"))
    loss.get_by_role("img").press("End")
    expect(page.locator("#tooltip")).to_have_text("Step 5train/lossNaN")
    page.keyboard.press("5")
    expect(page.locator("tbody td").nth(3)).to_have_text("stoppedNaN")
    expect(page.locator("tbody td").nth(5)).to_have_text("NaN")


def test_a_trimmed_step_says_why_in_the_list_the_pane_and_the_timeline(page, serve, train):
    (train / "config.yaml").write_text("rollout: {keep_groups: 0}")
    (train / "groups/.trimmed").write_text("2")
    for step in (1, 2):
        (train / "groups" / f"step-{step}.jsonl").write_text("")
    url, why = serve(train), "up to step 2 were trimmed by rollout.keep_groups=0"
    page.goto(f"{url}#groups?first=2&last=2&group=group-2&at=2-0")
    expect(page.locator(".list")).to_contain_text(why)
    expect(page.locator(".pane")).to_contain_text(why)
    page.goto(f"{url}#groups?first=3")
    expect(page.locator(".list a")).to_have_count(2)
    expect(page.locator(".list-note")).to_be_hidden()
    page.goto(f"{url}#time")
    expect(page.locator("main")).to_contain_text(why)


def test_a_zoomed_timeline_outlasts_new_steps_and_a_reload(page, serve, train, rng):
    page.set_viewport_size({"width": 1400, "height": 600})
    page.goto(serve(train) + "#time")
    expect(page.locator(".lane").first).to_be_visible()
    scroll(page.locator(".view"), 100)
    drag(page, page.locator(".timeline"))
    expect(page.get_by_role("button", name="Zoom out")).to_be_visible()
    labels = page.locator(".timeline text").all_text_contents()
    add_step(train, rng, 4)
    for refresh in (poll, lambda page: page.reload()):
        refresh(page)
        expect(page.locator(".bars > div")).to_have_count(4)
        expect(page.locator(".lane").first).to_be_visible()
        assert page.locator(".timeline text").all_text_contents() == labels
        expect(page.locator(".view")).to_have_js_property("scrollTop", 100)
    page.get_by_role("button", name="newest").click()
    expect(page.get_by_role("heading", name="Steps 2 to 4")).to_be_visible()
    expect(page.get_by_role("button", name="Zoom out")).to_be_hidden()


def test_a_refresh_leaves_the_list_and_the_open_group_where_they_were(page, serve, train, rng):
    page.set_viewport_size({"width": 1400, "height": 500})
    add_step(train, rng, 4, groups=30)
    page.goto(serve(train) + "#groups")
    expect(page.locator(".title h2")).to_have_text("new-4-29")
    scroll(page.locator(".list"), 900)
    scroll(body := page.locator(".pane > .body"), 150)
    row = page.locator(".list a", has_text="new-4-10")
    before = row.bounding_box()["y"]
    add_step(train, rng, 5, groups=50)
    poll(page)
    page.get_by_role("button", name="Refresh").dispatch_event("click")
    expect(page.locator(".where").first).to_have_text("step 5 · new-5-49")
    assert row.bounding_box()["y"] == pytest.approx(before, abs=2)
    expect(body).to_have_js_property("scrollTop", 150)


def test_each_tab_keeps_its_filters_and_its_place(page, serve, train, rng):
    made_up.start_run(train.parent / "second", "train", {})
    page.goto(serve(train.parent) + "#curves?run=first&first=1&last=2")
    page.locator(".section > summary", has_text="train").click()
    expect(chart(page, "train/metric_9")).to_be_visible()
    scroll(page.locator(".view"), 700)
    page.get_by_role("link", name="groups").click()
    page.get_by_label("Text").fill("pytest")
    page.get_by_label("First step").fill("2")
    expect(page.locator(".list a")).to_have_count(4)
    page.locator(".list a").nth(2).click()
    page.keyboard.press("1")
    expect(page.get_by_role("button", name="Steps 1 to 2")).to_be_visible()
    expect(page.locator(".view")).to_have_js_property("scrollTop", 700)
    page.get_by_role("link", name="groups").click()
    expect(page.locator(".title h2")).to_have_text("group-3")
    page.get_by_label("Run", exact=True).select_option(label="second")
    expect(page.locator(".list")).to_contain_text("Nothing matches")
    expect(page.get_by_label("Text")).to_have_value("pytest")
    expect(page.get_by_label("First step")).to_have_value("2")
    assert "group-3" not in page.url


def test_a_link_opens_from_any_folder_and_so_does_an_older_one(page, serve, train, tmp_path):
    run = train.rename(made_up.start_run(tmp_path / "day" / "other", "train", {}).with_name("run"))
    page.goto(serve(run) + "#groups")
    link = page.get_by_role("link", name="Episode 2", exact=True).get_attribute("href")
    older = "#groups?run={}&group=group-5&at=3-0&episode=2"
    moved = re.sub(r"(run=\w+)\.\w+", r"\1.000000", link)
    wide, narrow = serve(tmp_path), serve(run)
    for url in (
        *(wide + link, wide + moved),
        *(wide + older.format("run"), narrow + older.format("day/run")),
    ):
        page.goto("about:blank")
        page.goto(url)
        expect(page.locator(".episode[aria-current]")).to_contain_text("Episode 2")
        expect(page.locator(".title h2")).to_have_text("group-5")


def test_an_overlays_header_names_one_of_its_runs(page, serve, train):
    for name in ("second", "third"):
        made_up.start_run(train.parent / name, "train", {})
    url = serve(train.parent)
    page.goto(f"{url}#runs?run=first")
    for name in ("second", "third"):
        page.get_by_label(f"Overlay {name}").check()
    page.get_by_role("link", name="Overlay the 2 ticked").click()
    expect(page.locator("#run option:checked")).to_have_text("second")
    expect(page).to_have_title("second, third · curves · rollout")
    page.goto(f"{url}#config?run=first&overlay=third&overlay=gone")
    expect(page.locator("#run option:checked")).to_have_text("third")
    expect(page.locator("#missing")).to_have_text("Not here, and so not overlaid: gone")


def test_a_search_scrolls_to_its_hit(page, serve, train, rng):
    """It is in the last of many columns, in the middle of a result that is too long to show."""
    filler = ["A line of no interest."] * 1500
    result = {"role": "tool", "content": json.dumps({"rows": [*filler, 'say "été"', *filler]})}
    group, sample = made_up.group(rng, "g", size=8), made_up.eval_sample(0, 0, True)
    for messages in (group["messages"][7], sample["messages"]):
        messages += [*messages[2:] * 3, result]
    made_up.write_lines(train / "groups" / "step-1.jsonl", [group])
    made_up.write_lines(train / "evals" / "step-0.jsonl", [sample])
    url = serve(train)
    for view in ("groups", "evals"):
        page.goto("about:blank")
        page.goto(f"{url}#{view}")
        page.get_by_label("Text").fill('Say "Été"')
        expect(page.locator(".result", has_text="été")).to_be_attached()
        assert page.evaluate(IS_HIT_SEEN)


def test_any_two_episodes_stand_side_by_side(page, serve, evaluated, rng):
    other = made_up.start_run(evaluated.parent / "other", "process", {})
    group = made_up.group(rng, "far")
    for messages in group["messages"]:
        messages[1]["content"] = "Another task."
    made_up.write_lines(other / "groups.jsonl", [group])
    page.goto(serve(evaluated.parent) + "#evals?run=first&step=0")
    page.locator(".episode").nth(1).get_by_role("button", name="compare").click()
    expect(page.locator("#pinned")).to_contain_text("Episode 1 of task-0 is chosen")
    page.keyboard.press("2")
    page.get_by_label("Run", exact=True).select_option(label="other")
    expect(page.locator(".title h2")).to_have_text("far")
    page.locator(".episode").nth(2).get_by_role("button", name="compare").click()
    expect(page.locator("#pinned")).to_be_hidden()
    made_up.start_run(evaluated.parent / "third", "train", {})
    third = re.sub(r"(?<=[?&])run=[^&]*", "run=third", page.url)
    page.goto("about:blank")
    page.goto(third)
    expect(page.locator("#run option:checked")).to_have_text("first")
    left, right = (page.get_by_label(f"The {side} episode") for side in ("left", "right"))
    expect(left).to_contain_text(
        re.compile("first · evaluation at step 0 · task-0.*Attempt 1", re.S)
    )
    expect(right).to_contain_text(re.compile("other · far.*Another task.*Episode 2", re.S))
    boxes = left.bounding_box(), right.bounding_box()
    assert boxes[0]["y"] == boxes[1]["y"] and boxes[0]["x"] + boxes[0]["width"] < boxes[1]["x"]

    (other / "groups.jsonl").write_text("")
    page.get_by_role("link", name="Swap sides").click()
    expect(left).to_contain_text("far is not in this run any more")
    expect(right).to_contain_text("Attempt 1")
