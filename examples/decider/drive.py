#!/usr/bin/env python3
"""Drives an output as the master says, and switches it off when the master or the service falls silent."""

import os

import rtud

LONGEST_SILENCE = 3  # seconds; a little more than the slave's `watchdog`

with rtud.Image.open(os.environ.get("RTUD_IMAGE", "default"), wait=10) as image, image.writes() as writes:
    output = None
    while True:
        # A service that is dead or hung cannot set the safe values, so the application does.
        if image.get("running") and (image.since_last_request() or 0) > LONGEST_SILENCE:
            image.set(running=False)
        if (running := image.get("running")) != output:
            output = running
            print("on" if output else "off", flush=True)  # switch the real output here
        writes.wait(0.1)
