import subprocess
import sys

import pytest

from tests.cluster import PROJECT


@pytest.mark.parametrize(
    ("statement", "new", "warning"),
    [
        ("import rollout.compose as old", "rollout.config.compose", "rollout.compose is now"),
        ("from rollout.remote import store as old", "rollout.storage.remote.store", ".remote is"),
        ("from rollout.config import Config as old", "rollout.config.schema:Config", ".Config is"),
        (
            "from rollout.losses import LossWatch as old",
            "environments.scheduling.failures:FailureMonitor",
            "LossWatch is now environments.scheduling.failures.FailureMonitor",
        ),
    ],
)
def test_an_old_name_gives_the_same_object_and_a_warning_at_its_line(statement, new, warning):
    program = f"import pkgutil\n{statement}\nassert old is pkgutil.resolve_name({new!r})"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=PROJECT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(line.startswith("<string>:2: Deprec") for line in done.stderr.splitlines())
    assert warning in done.stderr


def test_a_name_that_never_was_is_still_missing():
    with pytest.raises(ImportError):
        from rollout.config import Nothing
    with pytest.raises(ImportError):
        from environments.scheduling.groups import Nothing  # noqa: F401
