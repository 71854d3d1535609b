from html.parser import HTMLParser

from environments import transcript_page
from environments.transcript_page import write_page

MARKUP = '</pre><script>alert(1)</script><img src="x.png">'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_model_text_stays_text(tmp_path):
    call = {"function": {"name": MARKUP, "arguments": MARKUP}}
    messages = [
        {"role": "user", "content": MARKUP},
        {"role": "assistant", "content": None, "reasoning_content": MARKUP, "tool_calls": [call]},
        {"role": MARKUP, "content": [{"type": "text", "text": "half a pair: \ud83d"}]},
    ]
    groups = [{"scores": [0.5], "messages": [messages]}, {"scores": [1, 0]}]
    write_page(groups, tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"script", "img", "link"}
    assert page.text.count(MARKUP) == 6
    assert "Sequence 2 · score 0" in page.text


def test_a_page_has_a_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(transcript_page, "MAX_PAGE_CHARS", 30_000)
    group = {"scores": [1], "messages": [[{"role": "tool", "content": "x" * 25_000}]]}
    write_page([group] * 5, tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text
    assert text.count("5,000 characters left out") == 2
    assert "3 more groups" in text
