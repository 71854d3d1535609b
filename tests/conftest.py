import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist, one worker takes the jobs, which share a cluster, and one takes the rest."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("jobs" if "jobs" in item.path.parts else "parts"))
