"""The routes of Daytona's API that the back end reaches. Its SDK's own models check requests."""

import base64
import io
import json
import secrets
import tarfile

from aiohttp import web
from daytona.v2._gen.api.models.create_image_request import CreateImageRequest
from daytona.v2._gen.api.models.create_sandbox_request import CreateSandboxRequest
from daytona.v2._gen.toolbox.models.create_process_request import CreateProcessRequest

from tests.sandboxes.stand_ins.cloud import (
    BROKEN_BUILD,
    KEY,
    AccountFull,
    HttpCloud,
    Order,
    RateLimited,
    Refusal,
)

NOW = "2026-01-01T00:00:00Z"


async def checked(request, model):
    body = await request.json()
    model.from_dict(body)
    assert set(body) <= {field.alias or name for name, field in model.model_fields.items()}
    return body


class Daytona(HttpCloud):
    missing, stopped = (404, "NOT_FOUND"), (409, "SANDBOX_NOT_RUNNING")
    retained = 2 << 20
    """Unread output past this many bytes is dropped."""
    frames_per_connection = None
    """Cuts every log stream short after this many frames."""

    async def serve(self):
        @web.middleware
        async def guard(request, handler):
            token = request.headers.get("Authorization")
            try:
                if token != f"Bearer {KEY}" and request.method != "PUT":
                    raise Refusal(401, "UNAUTHORIZED")
                return await handler(request)
            except (RateLimited, AccountFull) as refusal:
                body = {"code": "RATE_LIMITED", "retry_after_seconds": self.retry_after}
                if isinstance(refusal, AccountFull):
                    body = {"code": "LIMIT_EXCEEDED", "limit": "max_concurrent_sandboxes"}
                body |= {"message": f"Rate limit exceeded for {KEY}", "source": "DAYTONA_API"}
                return web.json_response(body, status=429)
            except Refusal as refusal:
                status, code = refusal.args
                message = f"{code} for {token}" if status == 401 else code
                # The SDK picks an error's class by its source and code together.
                source = "DAYTONA_DAEMON" if code.startswith("PROCESS_") else "DAYTONA_API"
                body = {"code": code, "message": message, "source": source}
                return web.json_response(body, status=status)

        self.images, self.contexts = {}, {}
        process = "/toolbox/{name}/processes"
        routes = [
            web.post("/sandboxes", self.create),
            web.get("/sandboxes/search", self.list),
            web.get("/sandboxes/batch-wait", self.list),
            web.route("*", "/sandboxes/{name}", self.sandbox),
            web.post("/sandboxes/{name}/images", self.capture),
            web.post("/images", self.make_image),
            web.route("*", "/images/{name}", self.image),
            web.post("/build-contexts", self.begin_upload),
            web.put("/build-contexts/{name}", self.upload),
            web.post("/build-contexts/{name}/complete", self.upload),
            web.post(process, self.start),
            web.post(process + "/{id}/stdin", self.stdin),
            web.get(process + "/{id}/logs", self.logs),
        ]
        await self.serve_http(routes, guard)

    async def create(self, request):
        body = await checked(request, CreateSandboxRequest)
        image, lifecycle = self._image(body["image"]), body["lifecycle_policy"]
        assert image["status"] == "ready" and lifecycle["on_timeout"] == "delete"
        order = Order(
            image=image["id"],
            cpus=2 * body["cores_max"],
            memory_mb=body["memory_max_mib"],
            disk_mb=body["disk_max_mib"],
            network=not body["network_policy"]["block_all"],
            labels=body["labels"],
            lifetime_seconds=lifecycle["timeout_seconds"],
            region=body.get("region_id"),
        )
        await self.boot(name := f"sbx_{secrets.token_hex(8)}", order)
        access = {"access_token": KEY, "access_token_expires_at": "2100-01-01T00:00:00Z"}
        return web.json_response(self._describe(name) | access | {"wait_cap_seconds": 1})

    async def list(self, request):
        self.admit("list")
        asked = ",".join(request.query.getall("ids", self.machines))
        found = [self._describe(name) for name in self.machines if name in asked]
        return web.json_response({"sandboxes": found, "total": len(found), "total_relation": "eq"})

    async def sandbox(self, request):
        machine, name = self._machine(request, running=False), request.match_info["name"]
        description = self._describe(name)
        if request.method == "DELETE":
            self.admit("delete")
            del self.machines[name]
            await machine.stop()
            description["status"] = "deleting"
        return web.json_response(description)

    async def capture(self, request):
        self.admit("snapshot")
        assert (await request.json())["idle_expiry_seconds"] > 0
        image = self._add_image(None)
        await self.save(self._machine(request), image["id"])
        return web.json_response(image | {"status": "pending"})

    async def make_image(self, request):
        self.admit("build")
        body = await checked(request, CreateImageRequest)
        if any(image["name"] == body["name"] for image in self.images.values()):
            raise Refusal(409, "IMAGE_NAME_TAKEN")
        image = self._add_image(body["name"])
        source = body.get("source") or body
        if upload := source.get("context_upload_id"):
            with tarfile.open(fileobj=io.BytesIO(self.contexts[upload])) as tar:
                self.builds.append({m.name: tar.extractfile(m).read() for m in tar if m.isfile()})
            if BROKEN_BUILD.encode() in self.builds[-1]["Dockerfile"]:
                image |= {"status": "failed", "error": f"{BROKEN_BUILD} failed"}
        else:
            self.builds.append(source["ref"])
        return web.json_response(image | {"status": "pending"})

    async def image(self, request):
        image = self._image(request.match_info["name"])
        if request.method == "DELETE":
            self.admit("discard")
            if any(machine.order.image == image["id"] for machine in self.machines.values()):
                raise Refusal(409, "CONFLICT")
            del self.images[image["id"]]
            if image["id"] in self.snapshots:
                await self.discard(image["id"])
        return web.json_response(image)

    async def begin_upload(self, request):
        name, size = secrets.token_hex(8), (await request.json())["bytes"]
        part = {"part_number": 1, "bytes": size, "url": f"{self.url}/build-contexts/{name}"}
        return web.json_response({"id": name, "region_id": "us", "state": "open", "parts": [part]})

    async def upload(self, request):
        self.contexts.setdefault(request.match_info["name"], await request.read())
        return web.json_response({})

    async def start(self, request):
        self.admit("exec")
        body = await checked(request, CreateProcessRequest)
        assert body["stdin"] == "open" and body["user"] == "root"
        process = await self._machine(request).execute(body["argv"])
        process.frames = 0
        record = {"id": process.id, "createdAt": NOW, "state": "running", "truncatedHead": False}
        return web.json_response(body | record)

    async def stdin(self, request):
        self.admit("input")
        process = self._machine(request).processes[request.match_info["id"]]
        body = await request.json()
        if process.ended:
            raise Refusal(409, "PROCESS_TERMINAL")
        if body["eof"]:
            process.channel.close()
        else:
            await process.write(base64.b64decode(body["data"]))
        return web.Response(status=204)

    async def logs(self, request):
        self.admit("output")
        process = self._machine(request).processes[request.match_info["id"]]
        assert request.query["encoding"] == "base64"
        assert int(request.query.get("cursor", 0)) == process.frames
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)

        async def emit(event, **fields):
            data = json.dumps({"cursor": str(process.frames), **fields})
            await response.write(f"event: {event}\ndata: {data}\n\n".encode())

        async for data in process.follow():
            if process.backlog > self.retained:
                await emit("warning", message="frames were evicted", firstAvailableCursor="0")
            process.frames += 1
            await emit("log", channel="stdout", data=base64.b64encode(data).decode(), timestamp=1)
            if self.frames_per_connection and process.frames % self.frames_per_connection == 0:
                return response
        await emit("eof")
        return response

    def _describe(self, name):
        order = self.machines[name].order
        return {
            "id": name,
            "name": name,
            "status": "running",
            "class": "linux",
            "port_map": [],
            "cpu": order.cpus / 2,
            "cores_max": order.cpus / 2,
            "memory_mib": order.memory_mb,
            "disk_mib": order.disk_mb,
            "labels": order.labels,
            "region_id": "us",
            "toolbox_proxy_url": f"{self.url}/toolbox/{{sandbox_id}}",
        }

    def _image(self, name):
        for image in self.images.values():
            if name in (image["id"], image["name"]):
                return image
        raise Refusal(404, "IMAGE_NOT_FOUND")

    def _add_image(self, name):
        image = {"id": f"img_{secrets.token_hex(8)}", "name": name, "anonymous": not name}
        image |= {"status": "ready", "class": "linux", "origin": "registry", "retention": "idle"}
        image |= {"region_id": "us", "region_ids": ["us"], "created_at": NOW, "updated_at": NOW}
        image |= dict.fromkeys(("default", "deprecated", "format_outdated", "platform"), False)
        self.images[image["id"]] = image = image | {"format_version": 2}
        return image
