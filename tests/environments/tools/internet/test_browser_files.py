import tempfile

from environments import tool_context
from tests.environments.tools.internet.sites import eventually


def test_a_browser_starts_under_a_long_tmpdir(new_episode, site, tmp_path, monkeypatch):
    tool_context.cleanup_all_environments()
    site.pages["/"] = "<title>Home</title>"
    (temp := tmp_path / ("t" * 110)).mkdir()
    monkeypatch.setenv("TMPDIR", str(temp))
    monkeypatch.setattr(tempfile, "tempdir", str(temp))
    assert new_episode().browser_navigate(site.url)["title"] == "Home"
    assert len(list(temp.glob("rollout-browser-*"))) == 1
    tool_context.cleanup_all_environments()
    eventually(lambda: not list(temp.iterdir()))
