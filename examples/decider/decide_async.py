#!/usr/bin/env python3
"""The same as decide.py in asyncio, where a slow request holds up no other."""

from __future__ import annotations

import asyncio
import os

import rtud

ILLEGAL_ADDRESS, NEGATIVE_ACKNOWLEDGE = 2, 7
CHANNELS = [b"inlet", b"outlet"]


async def decide(image: rtud.Image, request: rtud.Request) -> None:
    await asyncio.sleep(0.001)  # as if it asked a device
    if request.is_write and image.get("running"):
        request.refuse(NEGATIVE_ACKNOWLEDGE)
    elif request.is_write:
        request.accept()
    elif request.data[0] < len(CHANNELS):
        request.reply(CHANNELS[request.data[0]])
    else:
        request.refuse(ILLEGAL_ADDRESS)


async def main() -> None:
    image = await rtud.Image.open_async(os.environ.get("RTUD_IMAGE", "default"), wait=10)
    tasks: set[asyncio.Task[None]] = set()
    async for request in image.requests():
        task = asyncio.create_task(decide(image, request))
        tasks.add(task)
        task.add_done_callback(tasks.discard)


asyncio.run(main())
