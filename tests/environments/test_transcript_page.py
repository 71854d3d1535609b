import json
from html.parser import HTMLParser

import pytest

from environments.transcripts import page as transcript_page
from environments.transcripts.html import transcript_html
from environments.transcripts.page import write_page
from environments.transcripts.reading import Transcript, transcripts_of

MARKUP = '</pre><script>alert(1)</script><img src="x.png">'
ASKED, REPLY = {"role": "user", "content": "Go"}, {"role": "assistant", "content": "Yes"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def page_of(groups, folder):
    write_page(groups, folder / "page.html")
    return Page((folder / "page.html").read_text())


def test_model_text_stays_text(tmp_path):
    call = {"function": {"name": MARKUP, "arguments": json.dumps({MARKUP: MARKUP})}}
    messages = [
        {"role": "user", "content": MARKUP},
        {"role": "assistant", "content": None, "reasoning_content": MARKUP, "tool_calls": [call]},
        {"role": MARKUP, "content": "half a pair: \ud83d, and \0\x1b"},
    ]
    marks = {"spans": [[MARKUP, 0, 1], ["engine", MARKUP, 1]]}
    groups = [{"scores": [0.5], "messages": [messages], "overrides": [marks]}, {"scores": [1, 0]}]
    page = page_of(groups, tmp_path)
    assert not page.tags & {"script", "img", "link"}
    assert page.text.count(MARKUP) == 7
    assert "half a pair: \ufffd, and ␀␛" in page.text
    assert "Episode 1reward 0" in page.text


def test_a_page_has_a_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(transcript_page, "MAX_PAGE_CHARS", 30_000)
    group = {"scores": [1], "messages": [[{"role": "tool", "content": "x" * 25_000}]]}
    text = page_of([group] * 5, tmp_path).text
    assert text.count("5,000 characters left out") == 2
    assert "3 more groups" in text


def test_a_shared_prompt_is_shown_once_and_sequences_join_their_episode(tmp_path):
    system = {"role": "system", "content": "Be brief"}
    group = {
        "scores": [1, 1, 0],
        "messages": [[system, ASKED, REPLY], [{"role": "user", "content": "Sum up"}], [system]],
        "overrides": [{"episode": 0}, {"episode": 0}, {"episode": 1}],
    }
    text = page_of([group], tmp_path).text
    assert text.count("Be brief") == 1
    assert text.index("Sequence 2 of 2") < text.index("Sum up") < text.index("Episode 1")


@pytest.mark.parametrize(
    "messages",
    [
        "a bare string",
        ["a bare string", None, 3],
        [{"role": ["x"], "content": {"a": "a bare string"}, "tool_calls": "x"}],
        [{"role": "tool", "content": '{"a bare string": ' + "[" * 990 + "]" * 990 + "}"}],
    ],
)
def test_messages_of_any_shape_are_shown(tmp_path, messages):
    assert "a bare string" in page_of([{"scores": [1], "messages": [messages]}], tmp_path).text


@pytest.mark.parametrize(
    ("before", "spans_after"),
    [([], []), ([ASKED, REPLY], []), ([], [["engine", 9, 5]])],
    ids=["plain", "a reply in the prompt", "a request past the context"],
)
def test_times_go_to_their_messages(before, spans_after):
    messages = [*before, ASKED, REPLY, {"role": "tool", "content": "ok"}, REPLY]
    spans = [["sandbox", 0, 1], ["engine", 1, 2], ["tools", 3, 0.25], ["engine", 4, 3]]
    transcript = Transcript(1, [messages], {"spans": spans + spans_after})
    text = Page(transcript_html(transcript, skip=0)).text.replace("\n", " ")
    assert text.endswith("user Goassistant2.0 s Yestool250 ms okassistant3.0 s Yes")


def test_faults_are_read_from_the_messages():
    def result(error):
        return [{"role": "tool", "content": json.dumps({"output": '"error"', "error": error})}]

    unread = [{"role": "assistant", "tool_calls": [{"function": {"name": "malformed_tool_call"}}]}]
    group = {
        "scores": [0, 0, 0],
        "messages": [result(None), result("No such file"), unread],
        "overrides": [{}, {}, {"truncated": True}],
    }
    faults = [transcript.faults() for transcript in transcripts_of(group)]
    assert faults == [[], ["tool error"], ["malformed call", "truncated"]]
