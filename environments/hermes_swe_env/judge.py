"""Runs a problem's tests on a solution. It runs in the sandbox, on the image's own Python.

The verdict is this process's exit status, and the solution runs in a child. So nothing that the
solution prints, and no way in which it exits, is a pass.

Given the name of the function under test, the tests do not share a process with it either: its
arguments and results cross a pipe as plain data.
"""

from __future__ import annotations

import builtins
import inspect
import json
import marshal
import os
import re
import sys
import traceback
import types
import unittest
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

PASSED, FAILED, EXITED, MISSING = 0, 10, 11, 12
SOLUTION = "solution.py"
ERRORS = {
    name: kind
    for name, kind in vars(builtins).items()
    if inspect.isclass(kind) and issubclass(kind, Exception)
}


class SolutionExited(BaseException):
    """Not an Exception, so that a test that expects an error does not take it for one."""


def starting_names(starter: str) -> dict[str, Any]:
    """A module's namespace, with the prompt's imports and helpers if the prompt is code."""
    module = sys.modules["solution"] = types.ModuleType("solution")
    module.__file__ = os.path.abspath(SOLUTION)
    with suppress(Exception):
        exec(starter, vars(module))
    return vars(module)


def load_solution(names: dict[str, Any]) -> None:
    sys.path.insert(0, os.getcwd())
    with open(SOLUTION, "rb") as file:
        exec(compile(file.read(), SOLUTION, "exec"), names)


def run_tests(tests: str, names: dict[str, Any], entry_point: str | None) -> None:
    """Tests that are only defined would pass unrun, so this calls them."""
    before = dict(names)
    exec(compile(tests, "tests", "exec"), names)
    for name, value in list(names.items()):
        if value is before.get(name) or getattr(value, "__module__", None) != "solution":
            continue
        if inspect.isclass(value) and issubclass(value, unittest.TestCase):
            suite = unittest.defaultTestLoader.loadTestsFromTestCase(value)
            assert unittest.TextTestRunner().run(suite).wasSuccessful()
        elif inspect.isclass(value) and name.startswith("Test"):
            for method in filter(re.compile("test").match, dir(value)):
                getattr(value(), method)()
        elif not inspect.isfunction(value) or re.search(rf"(?m)^{name}\(", tests):
            continue
        elif name == "check" and entry_point:
            value(names[entry_point])
        elif name.startswith("test"):
            value()


def plain(value: Any) -> Any:
    """Subclasses, such as Counter, and NumPy's values as the built-in ones that they equal."""
    if isinstance(value, dict):
        return {plain(key): plain(member) for key, member in value.items()}
    for kind in (list, tuple, set, frozenset):
        if isinstance(value, kind):
            return kind(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def send(pipe: BinaryIO, value: Any) -> None:
    pipe.write(marshal.dumps(plain(value)))
    pipe.flush()


def fork(work: Callable[[BinaryIO, BinaryIO], None]) -> Callable[[Any], Any]:
    """Starts `work(requests, answers)` in a child, and returns the function that asks it."""
    requests, answers = os.pipe(), os.pipe()
    child = os.fork() == 0
    reading, writing = (requests, answers) if child else (answers, requests)
    os.close(reading[1])
    os.close(writing[0])
    pipes = os.fdopen(reading[0], "rb"), os.fdopen(writing[1], "wb")
    if child:
        try:
            work(*pipes)
        finally:
            sys.stdout.flush()
            os._exit(1)

    def ask(request: Any) -> Any:
        try:
            send(pipes[1], request)
            return marshal.load(pipes[0])
        except (EOFError, BrokenPipeError):
            raise SolutionExited("the solution exited before the tests ended") from None

    return ask


def judge_apart(starter: str, tests: str, entry_point: str) -> None:
    def serve(requests: BinaryIO, answers: BinaryIO) -> None:
        names = starting_names(starter)
        marshal.load(requests)
        try:
            load_solution(names)
            send(answers, None)
        except Exception:
            send(answers, traceback.format_exc())
        while True:
            args, options = marshal.load(requests)
            try:
                value = names[entry_point](*args, **options)
                send(answers, (None, value, args))
            except Exception as error:
                kinds = [kind.__name__ for kind in type(error).__mro__]
                send(answers, (kinds, traceback.format_exc(), args))

    def call(*args: Any, **options: Any) -> Any:
        kinds, value, changed = ask((args, options))
        for mine, theirs in zip(args, changed):  # noqa: B905  The image's Python may be old.
            if isinstance(mine, list):
                mine[:] = theirs
            elif isinstance(mine, (dict, set)):
                mine.clear()
                mine.update(theirs)
        if kinds:
            raise next(ERRORS[kind] for kind in kinds if kind in ERRORS)(value)
        return value

    ask = fork(serve)
    problem = ask("load")
    assert problem is None, problem
    names = starting_names(starter)
    names[entry_point] = call
    run_tests(tests, names, entry_point)


def judge_together(starter: str, tests: str) -> None:
    def serve(requests: BinaryIO, answers: BinaryIO) -> None:
        token = marshal.load(requests)
        try:
            names = starting_names(starter)
            load_solution(names)
            run_tests(tests, names, None)
            send(answers, token)
        except Exception:
            send(answers, traceback.format_exc())

    ask = fork(serve)
    token = os.urandom(16).hex()
    answer = ask(token)
    assert answer == token, answer


def main() -> int:
    with open(sys.argv[1], encoding="utf-8") as file:
        starter, tests, entry_point = json.load(file)
    os.remove(sys.argv[1])
    if not (os.path.isfile(SOLUTION) and os.path.getsize(SOLUTION)):
        print(SOLUTION, "is missing or empty")
        return MISSING
    try:
        if entry_point:
            judge_apart(starter, tests, entry_point)
        else:
            judge_together(starter, tests)
    except SolutionExited as error:
        print(error)
        return EXITED
    except Exception:
        traceback.print_exc(limit=-2)
        return FAILED
    return PASSED


if __name__ == "__main__":
    sys.exit(main())
