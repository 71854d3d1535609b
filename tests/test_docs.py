"""The manual's links lead somewhere, and the files that it sends a maintainer to exist."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parent.parent
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("examples/**/*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from headings, with a number after each repeat."""
    headings = re.findall(r"^#+ +(.+)", prose(page), re.M)
    titles = (re.sub(r"\]\(.*?\)", "", heading).strip().lower() for heading in headings)
    counts = Counter(re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def relative_links(page):
    """Each as it is written, with the file and the anchor that it names."""
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page))):
        url = urlsplit(link)
        if not url.scheme and not url.netloc:
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            yield link, target, url.fragment


def broken_links(page):
    return [
        link
        for link, target, anchor in relative_links(page)
        if not target.exists()
        or (anchor and target.suffix == ".md" and anchor not in anchors(target))
    ]


@pytest.mark.parametrize("page", PAGES + MANUAL, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `run`'s end\n\n```sh\n# Comment [a](code.md)\n```\n\n"
        "[a](#the-runs-end) [b](page.md#comment) ![c](gone.png) [d](https://example.com/x.md)\n"
    )
    assert broken_links(page) == ["page.md#comment", "gone.png"]


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {target for _, target, _ in relative_links(index)}
    assert [page for page in MANUAL if page != index and page.resolve() not in listed] == []


@pytest.mark.parametrize("name", ["code-map.md", "extending.md"])
def test_every_source_path_exists(name):
    paths = re.findall(r"`(\w+/[\w./]*)`", prose(ROOT / "docs" / "internals" / name))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
