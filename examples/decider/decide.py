#!/usr/bin/env python3
"""Refuses a new mode while the machine runs, and names a channel with function 65."""

import os

import rtud

ILLEGAL_ADDRESS, NEGATIVE_ACKNOWLEDGE = 2, 7
CHANNELS = [b"inlet", b"outlet"]

with rtud.Image.open(os.environ.get("RTUD_IMAGE", "default"), wait=10) as image, image.requests() as requests:
    for request in requests:
        if request.is_write and image.get("running"):
            request.refuse(NEGATIVE_ACKNOWLEDGE)
        elif request.is_write:
            request.accept()
        elif request.data[0] < len(CHANNELS):
            request.reply(CHANNELS[request.data[0]])
        else:
            request.refuse(ILLEGAL_ADDRESS)
