"""Home Assistant's own code and its broker, on loopback."""

import json
import socket
import subprocess
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest
from bridge_rig import Broker, await_port, reserve_port

from rig import PATIENCE, built, eventually


class HomeAssistant:
    def __init__(self, folder, broker):
        self._holder, self._folder, self._broker = reserve_port(), folder, broker
        self.port = self._holder.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.section = f'[home_assistant]\nurl = "{self.url}"\ntoken = {{ file = "{folder}/token" }}\n'

    def start(self):
        python = built("RTUD_HOME_ASSISTANT", "target/home-assistant") / "bin/python"
        arguments = [Path(__file__).with_name("instance.py"), self._folder, str(self.port), str(self._broker.port)]
        self.process = subprocess.Popen([python, *arguments], stdout=subprocess.PIPE, text=True)
        with self.process.stdout:
            self.token = self.process.stdout.readline().strip()
        assert self.token, self.log()
        await_port(self.port)
        return self

    def ask(self, path, body=None, method=None):
        data, login = body and json.dumps(body).encode(), {"Authorization": f"Bearer {self.token}"}
        request = urllib.request.Request(f"{self.url}/api/{path}", data, login, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE) as reply:
            return json.load(reply)

    def set(self, entity, state, unit=None):
        self.ask(f"states/{entity}", {"state": state, "attributes": {"unit_of_measurement": unit} if unit else {}})

    def entities(self):
        """By the name of their point."""
        states = [it for it in self.ask("states") if it["entity_id"] != "zone.home"]
        return {it["attributes"].get("friendly_name", "?").split()[-1]: it for it in states}

    def await_states(self, **wanted):
        def states():
            entities = self.entities()
            return {name: entities.get(name, {}).get("state") for name in wanted}

        eventually(lambda: states() == wanted, f"the states are {wanted}")

    def log(self):
        return (self._folder / "log").read_text()

    def close(self):
        self.process.kill()
        self.process.wait()
        self._holder.close()


@pytest.fixture
def broker(tmp_path):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], (
        "run this with scripts/test-home-assistant or test-app"
    )
    with closing(Broker(tmp_path)) as broker:
        yield broker.start()


@pytest.fixture
def home(tmp_path, broker):
    with closing(HomeAssistant(tmp_path, broker)) as home:
        yield home.start()
