"""The list of a curriculum's tasks."""

import shutil

import pytest
import yaml
from playwright.sync_api import expect

from environments.task import Task
from rollout.viewer import curriculum
from rollout.viewer.runs import NotFound, Run
from tests.rollout.viewer import made_up
from tests.rollout.viewer.made_up import curriculum_task as task
from tests.rollout.viewer.made_up import write_curriculum
from tests.rollout.viewer.test_page import MARKUP
from tests.rollout.viewer.test_reading import ask, listed, only_group, refusal

PASSED = {
    "steady": [2, 3, 1, 2],
    "forgotten": [4, 4, 0, 0, 0],
    "learnt long ago": [0, *[4] * 10],
    "easy": [4, 4],
    "hard": [0],
    "slipping": [3, 2],
    "once": [0, 1, 0, 0, 0],
    "learning": [1, 2],
}


@pytest.fixture
def run(train):
    write_curriculum(train / "state/step-3.json", (task(*entry) for entry in PASSED.items()))
    return train


def names(answer):
    return [row["name"] for row in answer["rows"]]


def newest(path):
    answer = curriculum.list_tasks(Run.at(path, ""), "", "", False, 1)
    return answer["step"], names(answer)


def test_tasks_are_sorted_by_change_counted_and_filtered(run, serve, monkeypatch):
    url = serve(run)
    answer = ask(url, "curriculum")
    assert [(row["name"], row["trend"], row["change"]) for row in answer["rows"]] == [
        ("learnt long ago", "rising", 1),
        ("learning", "rising", 0.25),
        ("steady", "mixed", 0),
        ("easy", "always", 0),
        ("hard", "never", None),
        ("once", "mixed", 0),
        ("slipping", "falling", -0.25),
        ("forgotten", "falling", -1),
    ]
    falling = ask(url, "curriculum", trend="falling", order="falls")
    assert names(falling) == ["forgotten", "slipping"]
    assert falling["counts"] == {"rising": 2, "falling": 2, "mixed": 2, "always": 1, "never": 1}
    found = ask(url, "curriculum", find="ING", trend="rising")
    assert found["counts"] == falling["counts"]  # The environment is "mending".
    assert sum(ask(url, "curriculum", find="LEARN")["counts"].values()) == 2

    monkeypatch.setattr(curriculum, "PAGE_ROWS", 3)
    pages = [ask(url, "curriculum", page=page) for page in (0, 2, 99)]
    assert [(page["page"], page["pages"]) for page in pages] == [(1, 3), (2, 3), (3, 3)]
    assert [name for page in pages for name in names(page)] == names(answer)
    for query, words in {"trend=up": "one of rising", "page=x": "not a whole number"}.items():
        code, text = refusal(f"{url}api/curriculum?run=first&{query}")
        assert code == 400 and words in text


def test_the_newest_committed_state_is_read(train):
    assert newest(train) == (None, [])
    write_curriculum(train / "checkpoints/step-1/environments.json", [task("saved", [1])])
    (train / "checkpoints/step-2").mkdir()
    write_curriculum(train / "state/step-4.json", [task("not committed", [1])])
    assert newest(train) == (1, ["saved"])
    (train / "state/step-3.json").write_text('{"draws": 3}')
    assert newest(train) == (1, ["saved"])
    write_curriculum(train / "state/step-3.json", [task("half a pair \ud83d", [1])])
    assert newest(train) == (3, ["half a pair \ud83d"])


def test_a_state_that_a_checkpoint_replaces_as_it_is_read_is_found_again(run, monkeypatch):
    def checkpoint_first(path):
        if path.parent.name == "state":
            write_curriculum(run / "checkpoints/step-3/environments.json", [task("moved", [1])])
            shutil.rmtree(path.parent)

    monkeypatch.setattr(curriculum, "stamp", checkpoint_first)
    assert newest(run) == (3, ["moved"])


def test_a_state_that_stays_out_of_reach_is_reported(train):
    (train / "state").mkdir()
    (train / "state/step-3.json").symlink_to(train / "nowhere")
    with pytest.raises(NotFound, match="removed as it was read"):
        newest(train)


@pytest.mark.parametrize("text", ["", '{"curric', '{"curriculum": {"tasks": {"a": {"name": 1}}}}'])
def test_a_damaged_state_is_named(run, text):
    (run / "state/step-3.json").write_text(text)
    with pytest.raises(NotFound, match=r"step-3\.json is damaged"):
        newest(run)


@pytest.mark.parametrize("labels", [{}, {"task_name": "it's, 'odd'"}])
@pytest.mark.parametrize("prompt", ["Mend\n\n  it's \"C:\\été\", 'now'.", "A long\tone. " * 40])
def test_a_name_finds_the_groups_of_its_task(train, serve, rng, prompt, labels):
    group = made_up.group(rng, "wanted", size=1)
    group["messages"][0][1]["content"] = prompt
    only_group(train, group)
    made_up.write_lines(train / "groups/step-2.jsonl", [made_up.group(rng, "other")])
    name = Task({"a": "b"}, group["messages"][0][:2], labels=labels).describe()
    tasks = [task(name, [1]), task(Task({"no": "prompt"}).describe(), [1])]
    write_curriculum(train / "state/step-3.json", tasks)
    url = serve(train)
    named, without = ask(url, "curriculum")["rows"]
    assert [row["id"] for row in listed(url, task=named["prompt"])] == ["wanted"]
    assert without["prompt"] is None


def test_the_tab_lists_filters_and_opens_tasks(page, serve, train, monkeypatch):
    def poll():
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")

    monkeypatch.setattr(curriculum, "PAGE_ROWS", 5)
    page.goto(serve(train) + "#config")
    expect(page.get_by_role("link", name="evals")).to_be_visible()
    expect(page.get_by_role("link", name="curriculum")).to_be_hidden()
    page.keyboard.press("u")
    expect(page.locator(".notice")).to_contain_text("rollout.curriculum.enabled=true")

    tasks = [task(*entry) for entry in PASSED.items()]
    tasks += [task(f"{MARKUP}, 'Make the tests of'", [0, 2], chance=0.125)]
    write_curriculum(train / "state/step-3.json", tasks)
    config = {"rollout": {"curriculum": {"enabled": True}}}
    (train / "config.yaml").write_text(yaml.safe_dump(config))
    poll()
    rows = page.locator("tbody tr")
    expect(rows.nth(1)).to_have_text(f"rising{tasks[-1]['name']} mending0%50%+50213%")
    expect(rows.first.locator(".pips a")).to_have_count(9)
    page.keyboard.press("j")
    expect(page.get_by_role("status")).to_have_text("After step 3 · page 2 of 2")
    page.get_by_role("button", name="Falling 2").click()
    expect(rows).to_contain_text(["forgotten", "slipping"])

    write_curriculum(train / "state/step-4.json", tasks[-1:])
    made_up.write_lines(train / "metrics.jsonl", [{"step": 4}])
    poll()
    page.get_by_role("button", name="Refresh").click()
    expect(page.locator(".notice")).to_have_text("No task matches.")
    page.get_by_role("button", name="All 1").click()
    page.get_by_role("link", name="Step 2: 2 of 4 passed").click()
    expect(page.locator(".list .where")).to_have_text(["step 2 · group-3", "step 2 · group-2"])
    expect(page.get_by_label("Task", exact=True)).to_have_value("Make the tests of")
    expect(page.get_by_role("link", name="curriculum")).to_be_visible()
