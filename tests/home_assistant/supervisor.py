"""A stand-in for Home Assistant's Supervisor, after its apps/options.py and docker/app.py of late 2026."""

import json
import os
import re
import subprocess
import uuid
from pathlib import Path

import yaml

from rig import ROOT, built, run

ADDRESS = "172.30.32.2"
APP_ADDRESS = "172.30.33.5"
TOKEN = "the-apps-token"
CONFIG = yaml.safe_load((ROOT / "config.yaml").read_text())


def validated(value, kind):
    """What the Supervisor writes to options.json for a value of that kind."""
    name, argument = re.fullmatch(r"(\w+)(?:\((.*)\))?\??", kind).groups()
    assert value is not None, "a required option is missing"
    if name == "int":
        low, high = argument.split(",")
        assert int(low) <= int(value) <= int(high or value)
        return int(value)
    checks = {
        "bool": lambda: isinstance(value, bool),
        "list": lambda: value in argument.split("|"),
        "match": lambda: re.match(argument, value),
        "device": lambda: Path(value).is_char_device(),
    }
    assert checks[name](), f"{value!r} is no {kind}"
    return value


class Supervisor:
    def __init__(self, folder, home):
        self._podman, self._name = os.environ["RTUD_PODMAN"].split(), f"app-{uuid.uuid4().hex}"
        self.data, self.config = folder / "data", folder / "app_config"
        self.data.mkdir()
        self.config.mkdir()
        for address in (ADDRESS, APP_ADDRESS):
            run("ip", "address", "replace", f"{address}/32", "dev", "lo")
        self.app_url = f"http://{APP_ADDRESS}:{CONFIG['ingress_port']}"
        command = [built("RTUD_HOME_ASSISTANT", "") / "bin/python", Path(__file__).with_name("supervisor_api.py")]
        self._api = subprocess.Popen([*command, home.url, home.token, TOKEN, self.app_url], stdout=subprocess.PIPE)
        with self._api.stdout:
            assert self._api.stdout.readline() == b"ready\n"

    def start(self, **chosen):
        """Each start makes a new container."""
        options = {key: validated(value, CONFIG["schema"][key]) for key, value in (CONFIG["options"] | chosen).items()}
        assert all(key in options or kind.endswith("?") for key, kind in CONFIG["schema"].items())
        (self.data / "options.json").write_text(json.dumps(options))
        (self.data / "options.json").chmod(0o600)
        flags = ["--init", "--network", "host", "--add-host", f"supervisor:{ADDRESS}", "--volume", f"{self.data}:/data"]
        # The Supervisor mounts all of /dev.
        flags += ["--volume", "/dev/pts:/dev/pts"]
        # Its limits for `realtime`, and podman's own, would need a right that tests may lack.
        flags += ["--ulimit", "nofile=1024", "--ulimit", "nproc=4096"]
        flags += ["--cap-add", "SYS_NICE"] * CONFIG["realtime"]
        flags += ["--volume", f"{self.config}:/config:ro"] * ({"type": "app_config"} in CONFIG["map"])
        flags += ["--env", f"SUPERVISOR_TOKEN={TOKEN}"] * (CONFIG["homeassistant_api"] and CONFIG["supervisor_api_tcp"])
        run(*self._podman, "run", "--detach", "--replace", "--name", self._name, *flags, "localhost/rtud-app")

    def wait(self):
        return int(run(*self._podman, "wait", self._name))

    def stop(self):
        run(*self._podman, "stop", "--time", "10", self._name)
        return self.wait()

    def log(self):
        return subprocess.run([*self._podman, "logs", self._name], capture_output=True, text=True).stderr

    def close(self):
        print(self.log())
        run(*self._podman, "rm", "--force", "--ignore", self._name)
        self._api.kill()
        self._api.wait()
