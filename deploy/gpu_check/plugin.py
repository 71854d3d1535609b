"""A pytest plugin that writes each event to a file at once, so that a crash loses none."""

import json
from pathlib import Path
from typing import Any

import pytest

OUTPUT_LINES = 80


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--events", type=Path)


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(Recorder(config.getoption("events")))


class Recorder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._phases: list[pytest.TestReport] = []

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if not report.passed:
            self._write(report.nodeid, **_outcome(report))

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        if session.config.option.collectonly:
            for item in session.items:
                self._write(item.nodeid, status="not run")

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._phases = []
        self._write(nodeid, status="running")

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._phases.append(report)

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        worst = max(self._phases, key=lambda phase: (phase.failed, phase.skipped))
        self._write(nodeid, seconds=sum(p.duration for p in self._phases), **_outcome(worst))

    def _write(self, test: str, **fields: Any) -> None:
        with self._path.open("a") as file:
            print(json.dumps({"test": test, **fields}), file=file)


def tail(output: str) -> str:
    return "\n".join(output.splitlines()[-OUTPUT_LINES:])


def _outcome(report: pytest.TestReport | pytest.CollectReport) -> dict[str, str]:
    if report.passed:
        return {"status": "passed"}
    if report.skipped:
        why = report.longrepr[2] if isinstance(report.longrepr, tuple) else "it is known to fail"
        return {"status": "skipped", "why": why.removeprefix("Skipped: ")}
    trace = report.longreprtext
    errors = (line[1:].strip() for line in trace.splitlines() if line.startswith("E "))
    output = [f"--- {title}\n{tail(text)}" for title, text in report.sections]
    return {"status": "failed", "why": next(errors, ""), "details": "\n".join([trace, *output])}
