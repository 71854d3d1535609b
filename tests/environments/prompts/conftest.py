import json

import pytest

from environments.loading import EnvSource


@pytest.fixture
def env_of(tmp_path, monkeypatch):
    """Builds what `env=FILE` names, from rows or from a file that is already there."""
    monkeypatch.chdir(tmp_path)

    def env_of(rows, **settings):
        if not isinstance(rows, str):
            (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return EnvSource(rows if isinstance(rows, str) else "a.jsonl", settings).build(None)

    return env_of
