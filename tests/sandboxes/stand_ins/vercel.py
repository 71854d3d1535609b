"""The routes of Vercel's Sandbox API that the back end reaches."""

import base64
import json

from aiohttp import web

from tests.sandboxes.stand_ins.cloud import KEY, AccountFull, HttpCloud, Order, RateLimited, Refusal


class Vercel(HttpCloud):
    missing, stopped = (404, "not_found"), (410, "sandbox_stopped")

    async def serve(self):
        @web.middleware
        async def guard(request, handler):
            try:
                if (token := request.headers["Authorization"]) != f"Bearer {KEY}":
                    raise Refusal(403, f"forbidden: {token}")
                return await handler(request)
            except (RateLimited, AccountFull) as refusal:
                error = {"code": "rate_limited", "message": f"Rate limit exceeded for {KEY}"}
                hint = {"Retry-After": str(self.retry_after)}
                headers = hint if isinstance(refusal, RateLimited) else {}
                return web.json_response({"error": error}, status=429, headers=headers)
            except Refusal as refusal:
                status, code = refusal.args
                return web.json_response({"error": {"code": code, "message": code}}, status=status)

        self.stdin_timeouts = {}
        """The writes that time out, each with its error."""
        session = "/v2/sandboxes/sessions/{name}"
        routes = [
            web.post("/v3/sandboxes", self.create),
            web.get("/v2/sandboxes", self.list),
            web.route("*", "/v2/sandboxes/snapshots/{id}", self.snapshot),
            web.route("*", "/v2/sandboxes/{name}", self.sandbox),
            web.post(session + "/snapshot", self.take_snapshot),
            web.post(session + "/cmd", self.command),
            web.post(session + "/cmd/{id}/stdin", self.stdin),
            web.get(session + "/cmd/{id}/logs", self.logs),
        ]
        await self.serve_http(routes, guard)

    async def create(self, request):
        body = await request.json()
        cpus, memory = body["resources"]["vcpus"], body["resources"]["memory"]
        if (cpus > 1 and cpus % 2) or memory != 2048 * cpus or body["persistent"]:
            raise Refusal(400, "bad_request")
        order = Order(
            image=body["source"]["snapshotId"] if "source" in body else body.get("image"),
            cpus=cpus,
            memory_mb=memory,
            disk_mb=None,
            network={"allow-all": True, "deny-all": False}[body["networkPolicy"]["mode"]],
            labels=body["tags"],
            lifetime_seconds=body["timeout"] / 1000,
            region=body.get("region"),
        )
        await self.boot(body["name"], order)
        return web.json_response(self._describe(body["name"]))

    async def list(self, request):
        self.admit("list")
        names = [n for n in self.machines if n.startswith(request.query.get("namePrefix", ""))]
        return web.json_response({"sandboxes": [self._describe(n)["sandbox"] for n in names]})

    async def sandbox(self, request):
        machine, name = self._machine(request, running=False), request.match_info["name"]
        description = self._describe(name)
        if request.method == "DELETE":
            self.admit("delete")
            del self.machines[name]
            await machine.stop()
        return web.json_response(description)

    async def take_snapshot(self, request):
        self.admit("snapshot")
        machine, name = self._machine(request), request.match_info["name"]
        assert (await request.json())["expiration"] > 0
        await self.save(machine, f"snap_{name}")
        await machine.stop()
        return web.json_response(self._describe(name) | _snapshot(f"snap_{name}"))

    async def snapshot(self, request):
        if (name := request.match_info["id"]) not in self.snapshots:
            raise Refusal(404, "not_found")
        if request.method == "DELETE":
            self.admit("discard")
            await self.discard(name)
        return web.json_response(_snapshot(name))

    async def command(self, request):
        self.admit("exec")
        body = await request.json()
        assert body["attachStdin"] and body["sudo"]
        process = await self._machine(request).execute([body["command"], *body["args"]])
        command = {"id": process.id, "name": body["command"], "args": [], "cwd": body["cwd"]}
        command |= {"sessionId": request.match_info["name"], "exitCode": None, "startedAt": 1}
        return web.json_response({"command": command})

    async def stdin(self, request):
        self.admit("input")
        process = self._machine(request).processes[request.match_info["id"]]
        body = await request.json()
        if process.ended:
            raise Refusal(400, "command_stdin_unavailable")
        if "data" in body:
            if (data := base64.b64decode(body["data"])) in self.stdin_timeouts:
                return web.json_response({"error": self.stdin_timeouts[data]}, status=504)
            assert body["offset"] == process.received
            await process.write(data)
        if body.get("close"):
            process.channel.close()
        return web.json_response({"bytesWritten": process.received})

    async def logs(self, request):
        self.admit("output")
        process = self._machine(request).processes[request.match_info["id"]]
        response = web.StreamResponse()
        await response.prepare(request)
        async for data in process.follow():
            record = {"stream": "stdout", "data": data.decode(errors="replace")}
            await response.write(json.dumps(record).encode() + b"\n")
        return response

    def _describe(self, name):
        machine = self.machines[name]
        status = "running" if machine.running else "stopped"
        sandbox = {"name": name, "currentSessionId": name, "tags": machine.order.labels}
        return {"sandbox": sandbox | {"status": status}, "session": {"id": name, "status": status}}


def _snapshot(name):
    facts = {"id": name, "sourceSessionId": name.removeprefix("snap_"), "status": "created"}
    return {"snapshot": facts | {"region": "iad1", "sizeBytes": 1, "createdAt": 1, "updatedAt": 1}}
