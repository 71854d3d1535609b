"""Lets an environment's hooks use `signal` in an actor, whose code runs off the main thread.

Python allows handlers only on the main thread, and Ray keeps that one. Here a timer stands in for
SIGALRM: it calls the handler, and raises the handler's exception in the thread that set the alarm.
That interrupts Python code at once, and a call into C only when it returns.
"""

import ctypes
import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

logger = logging.getLogger(__name__)


class _Signals:
    """One thread's stand-ins for the functions of `signal` that have the same names."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self._handlers: dict[int, Any] = {}
        self._cancelled = threading.Event()
        self._due = self._interval = 0.0

    def getsignal(self, number: int) -> Any:
        return self._handlers.get(number, signal.SIG_DFL)

    def signal(self, number: int, handler: Any) -> Any:
        if number != signal.SIGALRM and callable(handler):
            _warn_of_idle_handler(number)
        before, self._handlers[number] = self.getsignal(number), handler
        return before

    def alarm(self, seconds: int) -> int:
        return math.ceil(self.setitimer(signal.ITIMER_REAL, seconds)[0])

    def setitimer(self, which: int, seconds: float, interval: float = 0) -> tuple[float, float]:
        if which != signal.ITIMER_REAL:
            raise ValueError("in an actor, signal.setitimer takes only ITIMER_REAL")
        self._cancelled.set()
        before = max(0, self._due - time.monotonic()), self._interval
        self._due, self._interval = time.monotonic() + seconds, interval
        if seconds:
            self._cancelled = threading.Event()
            args = self._cancelled, seconds, interval
            threading.Thread(None, self._ring, "alarm", args, daemon=True).start()
        return before

    def _ring(self, cancelled: threading.Event, seconds: float, interval: float) -> None:
        while seconds and not cancelled.wait(seconds):
            seconds = interval
            try:
                if callable(handler := self.getsignal(signal.SIGALRM)):
                    handler(signal.SIGALRM, sys._current_frames().get(self._thread))
            except BaseException as error:
                if not cancelled.is_set():
                    _raise_in(self._thread, error)


def _raise_in(thread: int, error: BaseException) -> None:
    # Python takes only a class here, and calls it without arguments.
    raises = type("Alarm", (BaseException,), {"__new__": lambda _: error})
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(raises))


@cache
def _warn_of_idle_handler(number: int) -> None:
    name = signal.Signals(number).name
    logger.warning("The environment's handler for %s is never called in an actor.", name)


_own = threading.local()


def _on_any_thread(real: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(real)
    def call(*args: Any) -> Any:
        if threading.current_thread() is threading.main_thread():
            return real(*args)
        if not hasattr(_own, "signals"):
            _own.signals = _Signals()
        return getattr(_own.signals, real.__name__)(*args)

    return call


@cache
def allow_signals_in_threads() -> None:
    for name in ("signal", "getsignal", "alarm", "setitimer"):
        setattr(signal, name, _on_any_thread(getattr(signal, name)))
