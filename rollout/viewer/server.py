"""The viewer's web server: its static files, and read-only JSON for them.

It answers only requests that name loopback as their host, so that another site cannot read a run
by pointing its own name at 127.0.0.1.
"""

import asyncio
import json
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from environments.transcripts.html import STYLE_SHEET
from rollout.viewer import curriculum, evals
from rollout.viewer.curves import curves
from rollout.viewer.groups import show_group
from rollout.viewer.records import Place, Record, find_group
from rollout.viewer.runs import NotFound, Runs
from rollout.viewer.search import Filter, search
from rollout.viewer.timeline import timeline
from rollout.viewer.tokens import show_tokens

STATIC = Path(__file__).with_name("static")
LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
"""At any port, since an ssh tunnel may change it."""
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types transcript"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}

Query = Mapping[str, str]


def make_app(runs: Runs, import_advantage: bool = False) -> web.Application:
    api = _Api(runs, import_advantage)
    app = web.Application(middlewares=[_only_from_loopback])
    app.on_response_prepare.append(_add_headers)
    files = {f"/{path.name}": path for path in (*STATIC.iterdir(), STYLE_SHEET)}
    for route, path in (files | {"/": STATIC / "index.html"}).items():
        app.router.add_get(route, _file(path))
    answers = (api.runs, api.run, api.curves, api.search, api.group, api.tokens, api.raw, api.time)
    for answer in (*answers, api.evals, api.tasks, api.task, api.samples, api.curriculum):
        app.router.add_get(f"/api/{answer.__name__}", _json(answer))
    return app


class _Api:
    def __init__(self, runs: Runs, import_advantage: bool) -> None:
        self._runs, self._import_advantage = runs, import_advantage

    def runs(self, _: Query) -> Any:
        return {"runs": self._runs.summaries(), "named": self._runs.were_named}

    def run(self, query: Query) -> Any:
        run = self._runs[query.get("run", "")]
        return {"config": run.config(), "error": run.error()}

    def curves(self, query: Query) -> Any:
        wanted = _filter(query)
        return curves(
            self._runs[query.get("run", "")].metrics(), wanted.first_step, wanted.last_step
        )

    def search(self, query: Query) -> Any:
        start = _place(query["from"]) if "from" in query else None
        run = self._runs[query.get("run", "")]
        return search(run, _filter(query), start, newest_first=query.get("order") != "oldest")

    def group(self, query: Query) -> Any:
        run, records = self._runs[query.get("run", "")], self._records(query)
        return show_group(run, records, _filter(query), "whole" in query, self._import_advantage)

    def tokens(self, query: Query) -> Any:
        group = self._records(query)[0]
        if not (episode := group.episodes.get(int(_number(query, "episode", 0)))):
            raise NotFound(f"{group.id} has no such episode.")
        return show_tokens(self._runs[query["run"]], group.values, episode.rows)

    def raw(self, query: Query) -> Any:
        return [record.values for record in self._records(query)]

    def time(self, query: Query) -> Any:
        return timeline(self._runs[query.get("run", "")], _number(query, "step", math.inf))

    def evals(self, query: Query) -> Any:
        return evals.stored_steps(self._runs[query.get("run", "")])

    def tasks(self, query: Query) -> Any:
        names = (query.get(name, "") for name in ("change", "env", "set"))
        chosen = evals.Selection(_count(query, "step"), _versus(query), *names)
        start = _count(query, "from") if "from" in query else 0
        return evals.list_tasks(self._runs[query.get("run", "")], chosen, _filter(query), start)

    def task(self, query: Query) -> Any:
        return evals.show_task(self._attempts(query), "whole" in query, _filter(query))

    def samples(self, query: Query) -> Any:
        return {step: [r.values for r in own] for step, own in self._attempts(query).items()}

    def curriculum(self, query: Query) -> Any:
        run, trend = self._runs[query.get("run", "")], query.get("trend", "")
        if trend and trend not in curriculum.TRENDS:
            raise web.HTTPBadRequest(
                text=f"trend={trend} is not one of {', '.join(curriculum.TRENDS)}."
            )
        page = _count(query, "page") if "page" in query else 1
        falls_first = query.get("order") == "falls"
        return curriculum.list_tasks(run, trend, query.get("find", ""), falls_first, page)

    def _attempts(self, query: Query) -> dict[int, list[Record]]:
        steps = [step for step in (_count(query, "step"), _versus(query)) if step is not None]
        return evals.find_task(self._runs[query.get("run", "")], query.get("group", ""), steps)

    def _records(self, query: Query) -> list[Record]:
        run = self._runs[query.get("run", "")]
        hint = _place(query.get("at", ""))
        return find_group(run, query.get("group", ""), hint, "nearby" in query)


def _filter(query: Query) -> Filter:
    return Filter(
        first_step=_number(query, "first", -math.inf),
        last_step=_number(query, "last", math.inf),
        min_reward=_number(query, "min", -math.inf),
        max_reward=_number(query, "max", math.inf),
        task=query.get("task", "").lower(),
        text=query.get("text", "").lower(),
        error=query.get("error", ""),
        mixed="mixed" in query,
    )


def _number(query: Query, name: str, otherwise: float) -> float:
    if not (text := query.get(name)):
        return otherwise
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise web.HTTPBadRequest(text=f"{name}={text} is not a number.")


def _count(query: Query, name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,15}", text := query.get(name, "")):
        raise web.HTTPBadRequest(text=f"{name}={text} is not a whole number.")
    return int(text)


def _versus(query: Query) -> int | None:
    return _count(query, "versus") if "versus" in query else None


def _place(text: str) -> Place:
    if not (match := re.fullmatch(r"(\d{1,15})-(\d{1,15})", text)):
        raise web.HTTPBadRequest(
            text="This link is incomplete: it does not say where its group is."
        )
    return Place(int(match[1]), int(match[2]))


def _json(answer: Callable[[Query], Any]) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            text = await asyncio.to_thread(lambda: json.dumps(answer(request.query)))
        except NotFound as error:
            raise web.HTTPNotFound(text=str(error)) from None
        except OSError as error:
            raise web.HTTPNotFound(
                text=f"Cannot read {error.filename}: {error.strerror}."
            ) from None
        return web.json_response(text=text)

    return handle


def _file(path: Path) -> Handler:
    async def handle(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(path)

    return handle


@web.middleware
async def _only_from_loopback(request: web.Request, handler: Handler) -> web.StreamResponse:
    if not LOOPBACK.fullmatch(request.headers.get("Host", "")):
        raise web.HTTPForbidden(text="The viewer answers only at localhost or 127.0.0.1.")
    return await handler(request)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
