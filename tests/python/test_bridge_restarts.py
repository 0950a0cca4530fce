"""Broker, bridge, service and device go and come in random order. $RTUD_RESTARTS is the number of rounds.

Each reading is a number from one rising count. Whenever a party is down, the master must stop getting the values that
depend on it, and none from before that may ever be served again. So no check depends on how fast the machine is.
"""

import itertools
import json
import os
import random
import signal
import socket

import pytest
from bridge_rig import polled, send

from rig import eventually

SLAVE = """
[[slave]]
id = 1
point = [
    { name = "sent", table = "input", address = 0, type = "u16", max_age = "200ms" },
    { name = "changed", table = "input", address = 1, type = "u16", max_age = "200ms" },
    { name = "polled", table = "input", address = 2, type = "u16", max_age = "200ms" },
    { name = "limit", table = "holding", address = 0, type = "u16", persist = true },
    { name = "mode", table = "holding", address = 1, type = "u16", persist = true },
]
"""
SOURCES = """
publish = "rtud"
settable = ["mode"]
[[source]]
topic = "sent"
set = { sent = "" }
[[source]]
topic = "changed"
alive = { topic = "will", is = "Online" }
set = { changed = "" }
[[source]]
topic = "limit"
set = { limit = "" }
"""
# The parties without which each input register must go stale.
NEEDS = [{"broker", "bridge", "device"}, {"broker", "bridge", "device"}, {"bridge", "device"}]


class Plant:
    def __init__(self, service, broker, device, bridge, folder, chance):
        self.service, self.broker, self.device, self.bridge, self.chance = service, broker, device, bridge, chance
        self.persistence = f"allow_anonymous true\npersistence true\npersistence_location {folder}/"
        self.config = broker.section + SOURCES + polled(device, "/", 'polled = "/n"', 'clock = "/time"')
        self.down, self.client = {"broker", "bridge", "service", "device"}, None
        self.count, self.reading = itertools.count(1), 0
        self.oldest_allowed, self.written = [1, 1, 1], [77, 77]
        # A message is new to whoever is subscribed as it is sent, so these are sent before the bridge first runs.
        self.start("broker")
        for topic in ("limit", "rtud/1/mode/set"):
            send(broker.client(), topic, "77", retain=True)
        broker.kill(signal.SIGTERM)
        self.down.add("broker")
        # The gateway goes on repeating a dead device's last reading, with its time.
        device.start().replies = {"/": lambda: json.dumps({"n": self.reading, "time": 1_600_000_000 + self.reading})}

    def start(self, party):
        self.down.remove(party)
        if party == "broker":
            self.broker.start(self.persistence)
        elif party == "bridge":
            self.bridge.start(self.config)
        elif party == "service":
            self.service.start_tcp(SLAVE)
        if party in ("broker", "device") and not self.down & {"broker", "device"}:
            self.client = self.broker.client(will=("will", "Offline"))
            send(self.client, "will", "Online", retain=True)

    def stop(self, party):
        self.down.add(party)
        if party == "broker":
            # Killed, it comes back with older retained messages. Either way it keeps the device's "Online".
            self.broker.kill(self.chance.choice([signal.SIGTERM, signal.SIGKILL]))
        elif party == "bridge":
            self.bridge.close()
        elif party == "service" and self.chance.random() < 0.5:
            self.service.stop(signal.SIGKILL)
        elif party == "service":
            # A reboot leaves only the state file.
            self.service.stop()
            self.service.path.unlink()
        elif self.client:
            self.client.loop_stop()
            self.client.socket().shutdown(socket.SHUT_RDWR)
            self.client.socket().close()
        if party in ("broker", "device"):
            self.client = None

    def look(self):
        """Lets the device take a reading, and returns which registers the master gets."""
        if "device" not in self.down:
            self.reading = next(self.count)
        if self.client:
            for topic in ("sent", "changed"):
                send(self.client, topic, self.reading, retain=True)
        master = self.service.master
        settings = master.read_holding_registers(0, count=2, device_id=1).registers
        assert all(wanted in (77, found) for found, wanted in zip(settings, self.written)), (settings, self.written)
        replies = [master.read_input_registers(address, device_id=1) for address in range(3)]
        for reply, oldest in zip(replies, self.oldest_allowed):
            assert reply.isError() or reply.registers[0] >= oldest, (replies, self.oldest_allowed)
        return [not reply.isError() for reply in replies], settings

    def settle(self):
        """Waits until just those values are served whose parties are all up."""
        due = [not needs & self.down for needs in NEEDS]
        eventually(lambda: self.look()[0] == due, f"{due} are served without {self.down}")
        # The present reading of a device that is up is still true.
        oldest = self.reading + ("device" in self.down)
        self.oldest_allowed = [old if is_due else oldest for old, is_due in zip(self.oldest_allowed, due)]


@pytest.mark.parametrize("seed", range(int(os.environ.get("RTUD_RESTARTS", "2"))))
def test_no_old_value_is_served_and_no_write_is_lost(idle_service, broker, device, bridge, tmp_path, seed):
    chance = random.Random(seed)
    plant = Plant(idle_service, broker, device, bridge, tmp_path, chance)
    parties = sorted(plant.down)
    for party in chance.sample(parties, 4):
        plant.start(party)
    eventually(lambda: plant.look() == ([True] * 3, [77, 77]), "all is served, with the retained setpoints")
    for _ in range(3):
        plant.written = [chance.choice([0, 5, 900]) for _ in range(2)]
        assert not plant.service.master.write_registers(0, plant.written, device_id=1).isError()
        # Each party goes once and comes back once.
        for party in chance.sample(parties * 2, 8):
            (plant.start if party in plant.down else plant.stop)(party)
            if "service" not in plant.down:
                plant.settle()
