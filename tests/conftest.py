import pytest
from hypothesis import HealthCheck, settings

OWN_CLUSTER = ("test_autoscaler.py",)

# Property tests are seeded and quick. `--hypothesis-profile thorough` tries many new examples.
_UNTIMED = settings(deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("seeded", _UNTIMED, derandomize=True, max_examples=100)
settings.register_profile("thorough", _UNTIMED, derandomize=False, max_examples=2000)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist, one worker takes the jobs that share a cluster, and one takes the rest."""
    for item in items:
        shares = "jobs" in item.path.parts and item.path.name not in OWN_CLUSTER
        item.add_marker(pytest.mark.xdist_group("jobs" if shares else "parts"))
