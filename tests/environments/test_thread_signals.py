"""In an actor, hooks run off the main thread, where Python refuses signal handlers."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from environments.atropos.thread_signals import allow_signals_in_threads
from environments.loading import EnvSource


@pytest.fixture
def in_actor(monkeypatch):
    """Runs a function on a thread that has loaded an environment."""
    for name in ("signal", "getsignal", "alarm", "setitimer"):
        monkeypatch.setattr(signal, name, getattr(signal, name))
    allow_signals_in_threads.cache_clear()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(EnvSource("environments.file_chores.file_chores_env").env_class).result()
        yield lambda function: thread.submit(function).result()
    allow_signals_in_threads.cache_clear()


class Overdue(Exception):
    def __init__(self, why):
        super().__init__(why)


def ring(number, frame):
    raise Overdue(f"rang with {number}")


def spin(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.001)


def test_math_verify_grades(in_actor):
    math_verify = pytest.importorskip("math_verify")
    assert in_actor(lambda: math_verify.verify(math_verify.parse("4"), math_verify.parse("$2+2$")))


def test_an_alarm_interrupts_the_hook_with_its_handlers_own_error(in_actor):
    def hook():
        signal.signal(signal.SIGALRM, ring)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            spin(30)
        except Overdue as error:
            return str(error)

    assert in_actor(hook) == f"rang with {signal.SIGALRM}"


def test_an_alarm_that_was_cancelled_never_rings(in_actor):
    def hook():
        rung = []
        signal.signal(signal.SIGALRM, lambda *_: rung.append(True))
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        signal.alarm(100)
        spin(0.3)
        return rung, signal.alarm(0) > 0

    assert in_actor(hook) == ([], True)


def test_what_cannot_be_imitated_is_said_and_the_main_thread_keeps_its_handlers(in_actor, caplog):
    before = signal.getsignal(signal.SIGUSR2)
    in_actor(lambda: signal.signal(signal.SIGUSR2, ring))
    assert "SIGUSR2 is never called" in caplog.text
    assert signal.getsignal(signal.SIGUSR2) is before
    with pytest.raises(ValueError, match="only ITIMER_REAL"):
        in_actor(lambda: signal.setitimer(signal.ITIMER_PROF, 1))
