"""Speaks OpenEnv's protocol: a counter that earns each number added to it, and ends at 5.

It is an ASGI `app`, as a real environment's is. The tests that need no stand-in use OpenEnv itself.
"""

import asyncio
import os

from fastapi import FastAPI, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, ValidationError

TOOL = {"name": "add", "description": "Adds.", "input_schema": {"type": "object"}}
HANGS, RAISES, DISCONNECTS, MISREPORTS, LOSES_TOOLS = range(-5, 0)


class Add(BaseModel):
    number: int


class Count(BaseModel):
    total: int


class CallToolAction(BaseModel):
    tool_name: str
    arguments: dict


def counter_app(room=1, has_tools=False):
    app, sessions = FastAPI(), set()

    @app.get("/schema")
    def schema():
        return {"action": (CallToolAction if has_tools else Add).model_json_schema()}

    @app.websocket("/ws")
    async def session(socket: WebSocket):
        await socket.accept()
        if len(sessions) >= room:
            await socket.send_json(failure("CAPACITY_REACHED"))
            return await socket.close()
        sessions.add(socket)
        state = {}
        try:
            while answer := await act(state, **await socket.receive_json()):
                await socket.send_json(answer)
            await socket.close()
        except WebSocketDisconnect:
            pass
        finally:
            sessions.remove(socket)

    return app


async def act(state, type, data):
    if type == "reset":
        state["total"] = data.get("start", 0)
        return observed({"reset": data, "pid": os.getpid()}, 100, state["total"] >= 5)
    if data.get("type") == "list_tools":
        return observed({"tools": [TOOL]})
    if data.get("tool_name", "add") != "add":
        return observed({"error": {"error_type": "tool_not_found", "message": "Unknown tool"}})
    try:
        number = Add(**data.get("arguments", data)).number
        Count(total=None if number == MISREPORTS else number)
    except ValidationError as error:
        return failure("VALIDATION_ERROR", errors=error.errors())
    if number == HANGS:
        await asyncio.sleep(3)
    if number in (RAISES, DISCONNECTS):
        return failure("EXECUTION_ERROR") if number == RAISES else None
    if number == LOSES_TOOLS:
        return observed({"error": {"error_type": "transport_error", "message": "It broke"}})
    total = state["total"] = state["total"] + number
    result = {"result": {"content": [{"type": "text", "text": str(total)}]}}
    return observed(result if "tool_name" in data else {"total": total}, number, total >= 5)


def observed(observation, reward=None, done=False):
    data = {"observation": observation | {"metadata": {}}, "reward": reward, "done": done}
    return {"type": "observation", "data": data}


def failure(code, **more):
    return {"type": "error", "data": {"message": "It broke", "code": code, **more}}


app = counter_app()
