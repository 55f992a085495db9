"""Answers the routes of the ComfyUI guide as ComfyUI does, for workflows that are one chain of nodes.

If COMFYUI holds the command of a real one, that runs in its place.
"""

import argparse
import asyncio
import contextlib
import os
import shlex
import sys
import uuid
from io import BytesIO

import uvicorn
from multipart import MultipartParser
from PIL import Image
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.websockets import WebSocketDisconnect

SECONDS_A_PIXEL = 3e-8

waiting, history, sockets, uploads, outputs = {}, {}, {}, {}, {}
arrived, interrupted = asyncio.Event(), asyncio.Event()


async def submit(request):
    body, prompt_id = await request.json(), str(uuid.uuid4())
    loads = [node["inputs"]["image"] for node in body["prompt"].values() if node["class_type"] == "LoadImage"]
    if not uploads.keys() >= set(loads):
        return JSONResponse({"error": {"type": "prompt_outputs_failed_validation"}, "node_errors": {}}, 400)
    waiting[prompt_id] = body
    arrived.set()
    return JSONResponse({"prompt_id": prompt_id, "number": len(history), "node_errors": {}})


async def work():
    while await arrived.wait():
        arrived.clear()
        while waiting:
            prompt_id = next(iter(waiting))
            body, made = waiting.pop(prompt_id), {}
            interrupted.clear()
            try:
                ending = await execute(body, prompt_id, made)
            except OSError:
                ending = "execution_error"
            await tell(body, ending, prompt_id=prompt_id)
            good, messages = ending == "execution_success", [[ending, {"prompt_id": prompt_id}]]
            status = {"status_str": "success" if good else "error", "completed": good, "messages": messages}
            history[prompt_id] = {"outputs": made, "status": status}
            await tell(body, "executing", node=None, prompt_id=prompt_id)


async def execute(body, prompt_id, made):
    for number, node in body["prompt"].items():
        if interrupted.is_set():
            return "execution_interrupted"
        await tell(body, "executing", node=number, prompt_id=prompt_id)
        given = node["inputs"]
        match node["class_type"]:
            case "EmptyImage":
                image = Image.new("RGB", (given["width"], given["height"]), f"#{given['color']:06x}")
            case "LoadImage":
                image = Image.open(BytesIO(uploads[given["image"]]))
            case "ImageScale":
                await asyncio.sleep(given["width"] * given["height"] * SECONDS_A_PIXEL)
                image = image.resize((given["width"], given["height"]), Image.Resampling.NEAREST)
            case "SaveImage":
                prefix = given["filename_prefix"]
                name = f"{prefix}_{1 + sum(each.startswith(prefix) for each in outputs):05}_.png"
                outputs[name] = BytesIO()
                await asyncio.to_thread(image.save, outputs[name], "PNG", compress_level=1)
                made[number] = {"images": [{"filename": name, "subfolder": "", "type": "output"}]}
    return "execution_success"


async def tell(body, kind, **data):
    if socket := sockets.get(body.get("client_id")):
        with contextlib.suppress(WebSocketDisconnect, RuntimeError):
            await socket.send_json({"type": kind, "data": data})


async def watch(socket):
    await socket.accept()
    sockets[client_id := socket.query_params["clientId"]] = socket
    await socket.send_json({"type": "status", "data": {"sid": client_id}})
    await socket.receive()
    del sockets[client_id]


async def queue_length(_):
    return JSONResponse({"exec_info": {"queue_remaining": len(waiting)}})


async def look_up(request):
    prompt_id = request.path_params["id"]
    return JSONResponse({prompt_id: history[prompt_id]} if prompt_id in history else {})


async def view(request):
    file = outputs.get(request.query_params["filename"])
    return Response(file.getvalue(), media_type="image/png") if file else Response(status_code=404)


async def upload(request):
    boundary = request.headers["content-type"].partition("boundary=")[2]
    (part,) = MultipartParser(BytesIO(await request.body()), boundary)
    uploads[part.filename] = part.raw
    return JSONResponse({"name": part.filename, "subfolder": "", "type": "input"})


async def interrupt(_):
    interrupted.set()
    return Response()


async def delete(request):
    for prompt_id in (await request.json())["delete"]:
        waiting.pop(prompt_id, None)
    return Response()


@contextlib.asynccontextmanager
async def working(_):
    worker = asyncio.create_task(work())
    yield
    worker.cancel()


if real := shlex.split(os.environ.get("COMFYUI", "")):
    os.execvp(real[0], [*real, *sys.argv[1:]])
flags = argparse.ArgumentParser()
flags.add_argument("--port", type=int)
routes = [
    Route("/prompt", submit, methods=["POST"]),
    Route("/prompt", queue_length),
    Route("/history/{id}", look_up),
    Route("/view", view),
    Route("/upload/image", upload, methods=["POST"]),
    Route("/interrupt", interrupt, methods=["POST"]),
    Route("/queue", delete, methods=["POST"]),
    WebSocketRoute("/ws", watch),
]
uvicorn.run(
    Starlette(routes=routes, lifespan=working), port=flags.parse_known_args()[0].port, access_log=False
)
