"""The calls of Modal's two gRPC services that the back end reaches, in Modal's own messages."""

import base64
import hashlib
import inspect
import json
import secrets
import socket

from grpclib import GRPCError, Status
from grpclib.server import Server
from modal_proto import api_grpc, task_command_router_grpc
from modal_proto import api_pb2 as api
from modal_proto import task_command_router_pb2 as router

from tests.sandboxes.stand_ins.cloud import (
    BROKEN_BUILD,
    KEY,
    AccountFull,
    Cloud,
    Order,
    RateLimited,
)

TOKEN = "e30." + base64.urlsafe_b64encode(json.dumps({"exp": 1 << 32}).encode()).decode() + ".x"


class Modal(Cloud):
    reason = api.SandboxStatus.TERMINATION_REASON_TIMEOUT
    """Why a machine that is not running has stopped."""

    async def serve(self):
        self.blobs, self.mounts, self.images, self.execs = {}, {}, {}, {}
        listener = socket.create_server(("127.0.0.1", 0))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        self._server = Server([self])
        await self._server.start(sock=listener)

    async def stop_serving(self):
        self._server.close()

    def __mapping__(self):
        routes = {}
        for base in (api_grpc.ModalClientBase, task_command_router_grpc.TaskCommandRouterBase):
            service = type("Service", (base,), dict.fromkeys(base.__abstractmethods__))()
            for path, handler in service.__mapping__().items():
                if method := getattr(self, path.rpartition("/")[2], None):
                    routes[path] = handler._replace(
                        func=self._guarded(_answer_with(method, handler.reply_type))
                    )
        return routes

    def _guarded(self, answer):
        async def guarded(stream):
            try:
                await answer(stream)
            except (RateLimited, AccountFull) as refusal:
                policy = api.RPCRetryPolicy(retry_after_secs=self.retry_after)
                details = [policy] if isinstance(refusal, RateLimited) else None
                message = f"Rate limit exceeded for {KEY}"
                raise GRPCError(Status.RESOURCE_EXHAUSTED, message, details) from None

        return guarded

    async def AppGetOrCreate(self, request):
        return {"app_id": "ap-1"}

    async def AuthTokenGet(self, request):
        return {"token": TOKEN}

    async def EnvironmentGetOrCreate(self, request):
        settings = {"image_builder_version": "2025.06"}
        return {"environment_id": "en-1", "metadata": {"name": "main", "settings": settings}}

    async def MountBatchedCheckExistence(self, request):
        return {"missing_sha256_hex_hashes": set(request.sha256_hex_hashes) - set(self.blobs)}

    async def MountPutFile(self, request):
        if request.WhichOneof("data_oneof"):
            self.blobs[request.sha256_hex] = request.data
        return {"exists": request.sha256_hex in self.blobs}

    async def MountGetOrCreate(self, request):
        files = {f.filename.lstrip("/"): self.blobs[f.sha256_hex] for f in request.files}
        name = f"mo-{_digest(sorted(files.items()))}"
        self.mounts[name] = files
        return {"mount_id": name, "handle_metadata": {"content_checksum_sha256_hex": name}}

    async def ImageGetOrCreate(self, request):
        self.admit("build")
        image, name = request.image, f"im-{_digest(request.image)}"
        text = "\n".join(image.dockerfile_commands)
        if name not in self.images and not image.base_images:
            files = self.mounts.get(image.context_mount_id)
            pulled = text.split()[1]
            self.builds.append(files | {"Dockerfile": text.encode()} if files else pulled)
        self.images[name] = text
        result = {"status": api.GenericResult.GENERIC_STATUS_SUCCESS}
        if BROKEN_BUILD in text:
            failure = api.GenericResult.GENERIC_STATUS_FAILURE
            result = {"status": failure, "exception": f"{BROKEN_BUILD} failed"}
        return {"image_id": name, "result": result}

    async def ImageFromId(self, request):
        if request.image_id not in self.snapshots:
            raise GRPCError(Status.NOT_FOUND, "no such image")
        return {"image_id": request.image_id}

    async def ImageDelete(self, request):
        self.admit("discard")
        await self.ImageFromId(request)
        await self.discard(request.image_id)

    async def SandboxCreateV2(self, request):
        asked = request.definition
        assert asked.image_id in self.snapshots or "ENTRYPOINT []" in self.images[asked.image_id]
        order = Order(
            image=asked.image_id,
            cpus=asked.resources.milli_cpu_max / 1000,
            memory_mb=asked.resources.memory_mb_max,
            disk_mb=None,
            network=asked.network_access.network_access_type != api.NetworkAccess.BLOCKED,
            labels={tag.tag_name: tag.tag_value for tag in request.tags},
            lifetime_seconds=asked.timeout_secs,
            region=next(iter(asked.scheduler_placement.regions), None),
        )
        await self.boot(name := f"sb-{secrets.token_hex(13)}", order)
        access = {"url": self.url, "jwt": TOKEN}
        return {"sandbox_id": name, "task_id": name, "command_router_access": access}

    async def SandboxListPage(self, request):
        self.admit("list")
        return {"sandboxes": [{"sandbox": {"id": name}} for name in self.machines]}

    async def SandboxTagsGetV2(self, request):
        labels = self._machine(request.sandbox_id, running=False).order.labels
        return {"tags": [{"tag_name": key, "tag_value": value} for key, value in labels.items()]}

    async def SandboxGetStatus(self, request):
        self.admit("status")
        if self._machine(request.sandbox_id, running=False).running:
            return {"status": {"state": "STATE_READY", "is_running": True}}
        return {"status": {"state": "STATE_TERMINATED", "termination_reason": self.reason}}

    async def SandboxTerminateV2(self, request):
        self.admit("delete")
        self._machine(request.sandbox_id, running=False)
        await self.machines.pop(request.sandbox_id).stop()

    async def TaskExecStart(self, request):
        self.admit("exec")
        machine = self._machine(request.task_id)
        self.execs[request.exec_id] = await machine.execute(request.command_args)

    async def TaskExecStdioRead(self, request):
        self.admit("output")
        assert request.file_descriptor == router.TASK_EXEC_STDIO_FILE_DESCRIPTOR_STDOUT
        async for data in self.execs[request.exec_id].follow():
            yield {"data": data}

    async def TaskExecStdinWrite(self, request):
        self.admit("input")
        self._machine(request.task_id)
        process = self.execs[request.exec_id]
        if process.ended:
            raise GRPCError(Status.FAILED_PRECONDITION, "the process has exited")
        if request.eof:
            process.channel.close()
        else:
            assert request.offset == process.received
            await process.write(request.data)

    async def TaskExecPoll(self, request):
        self._machine(request.task_id)
        return {"code": 0} if self.execs[request.exec_id].ended else {}

    async def TaskSnapshotFilesystem(self, request):
        self.admit("snapshot")
        assert request.ttl_seconds > 0
        await self.save(self._machine(request.task_id), name := f"im-{secrets.token_hex(8)}")
        return {"image_id": name}

    def _machine(self, name, running=True):
        machine = self.machines.get(name)
        if not machine or (running and not machine.running):
            raise GRPCError(Status.NOT_FOUND, "the Sandbox has finished")
        return machine


def _digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:22]


def _answer_with(method, reply):
    async def answer(stream):
        if (secret := stream.metadata.get("x-modal-token-secret", KEY)) != KEY:
            raise GRPCError(Status.UNAUTHENTICATED, f"{secret} is not a valid secret")
        result = method(await stream.recv_message())
        if inspect.isasyncgen(result):
            async for fields in result:
                await stream.send_message(reply(**fields))
        else:
            await stream.send_message(reply(**(await result or {})))

    return answer
