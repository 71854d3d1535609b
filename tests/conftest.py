import pytest

OWN_CLUSTER = ("test_autoscaler.py",)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist, one worker takes the jobs that share a cluster, and one takes the rest."""
    for item in items:
        shares = "jobs" in item.path.parts and item.path.name not in OWN_CLUSTER
        item.add_marker(pytest.mark.xdist_group("jobs" if shares else "parts"))
