"""Web servers on loopback that remember who called."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

PUBLIC, PRIVATE = "127.0.0.2", "127.0.0.1"
"""The `internet` fixture makes the first count as a public address."""


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict
    json: object


@dataclass
class Response:
    body: object = ""
    """Text, bytes, a dict to send as JSON, or an iterator of bytes."""
    status: int = 200
    headers: dict | None = None


def redirect(url):
    return Response(status=302, headers={"Location": url})


class Site(ThreadingHTTPServer):
    """`pages` maps a path to a body, a Response, or a function from a Request to either."""

    request_queue_size = 128

    def __init__(self, address):
        super().__init__((address, 0), _Handler)
        self.url = f"http://{address}:{self.server_port}"
        self.pages, self.requests, self.connections = {}, [], 0

    def verify_request(self, *_):
        self.connections += 1
        return True


@contextmanager
def serving(address):
    with Site(address) as site:
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        yield site
        site.shutdown()


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        sent = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "null")
        request = Request(self.command, url.path, dict(parse_qsl(url.query)), self.headers, sent)
        self.server.requests.append(request)
        page = self.server.pages.get(url.path, Response("Nothing here.", 404))
        page = page(request) if callable(page) else page
        with suppress(ConnectionError):
            self._send(page if isinstance(page, Response) else Response(page))

    def do_POST(self):
        self.do_GET()

    def _send(self, response):
        body, kind = response.body, "text/html; charset=utf-8"
        if isinstance(body, dict):
            body, kind = json.dumps(body), "application/json"
        body = body.encode() if isinstance(body, str) else body
        self.send_response(response.status)
        for header in {"Content-Type": kind, **(response.headers or {})}.items():
            self.send_header(*header)
        self.end_headers()
        for chunk in [body] if isinstance(body, bytes) else body:
            self.wfile.write(chunk)

    def log_message(self, *_):
        pass
