"""rtud-run, which stands in for systemd."""

import os
import select
import signal
import subprocess
import uuid
from pathlib import Path

import pytest
from bridge_rig import SLAVE, polled
from pymodbus.client import ModbusSerialClient

from rig import PATIENCE, Line, built, eventually


class Run:
    def __init__(self, folder):
        self.folder, self.line, self.process = folder, Line(), None
        self.programs, self.name = built("RTUD_BUILT", "target/debug"), f"pytest-{uuid.uuid4().hex[:12]}"
        self.env = {**os.environ, "RTUD_IMAGE": self.name, "RTUD_FOLDER": folder, "STATE_DIRECTORY": folder}
        (folder / "port").symlink_to(os.ttyname(self.line.slave_end))
        self.write("default.toml", SLAVE.replace('"u16" }', '"u16", persist = true }'))

    def write(self, name, text):
        line = '[[line]]\ndevice = "port"\necho = false\n' * (name == "default.toml")
        (self.folder / name).write_text(line + text)

    def start(self):
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen([self.programs / "rtud-run"], env=self.env, stderr=log)
        return self

    def await_log(self, text, count=1):
        eventually(lambda: (self.folder / "log").read_text().count(text) >= count, f"it logs {text!r}")

    def health(self):
        done = subprocess.run([self.programs / "rtud-run", "--health"], env=self.env, capture_output=True, text=True)
        return done.returncode, done.stderr

    def children(self):
        ids = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
        return {Path(f"/proc/{it}/comm").read_text().strip(): int(it) for it in ids}

    def await_value(self, point, text):
        command = [self.programs / "rtud", "get", point]
        eventually(lambda: text in subprocess.run(command, env=self.env, capture_output=True, text=True).stdout, text)

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)


@pytest.fixture
def both(tmp_path):
    both = Run(tmp_path)
    yield both
    if both.process:
        both.stop()
    both.line.close()
    for left in Path("/dev/shm").glob(f"*{both.name}*"):
        left.unlink()


def test_both_programs_come_back_after_a_kill_and_a_stop_saves_the_values(both, device):
    device.start().replies["/p"] = "1111"
    both.write("bridge.toml", polled(device, "/p", 'power = ""'))
    both.start().await_value("power", "1111")
    for child in both.children().values():
        os.kill(child, signal.SIGKILL)
    both.await_log("is started again", 2)
    both.await_log("serving", 2)
    device.replies["/p"] = "2222"
    both.await_value("power", "2222")
    eventually(lambda: both.health() == (0, ""), "it is healthy")

    with ModbusSerialClient(os.ttyname(both.line.master_end), timeout=PATIENCE) as master:
        assert not master.write_register(0, 4321, device_id=17).isError()
    children = both.children().values()
    assert both.stop() == 0
    assert not any(Path(f"/proc/{child}").exists() for child in children)
    assert both.health()[0] == 1
    Path(f"/dev/shm/rtud.{both.name}").unlink()
    both.start().await_value("limit", "4321")


def test_killing_it_leaves_nothing_on_the_bus(both, device):
    device.start().replies["/p"] = "1111"
    both.write("bridge.toml", polled(device, "/p", 'power = ""'))
    both.start().await_value("power", "1111")
    children = [os.pidfd_open(child) for child in both.children().values()]
    both.process.kill()
    for child in children:
        has_ended = select.select([child], [], [], PATIENCE)[0]
        if not has_ended:
            signal.pidfd_send_signal(child, signal.SIGKILL)
        os.close(child)
        assert has_ended
    assert len(children) == 2


def test_a_wrong_bridge_leaves_the_service_running_and_a_reload_takes_up_both_files(both, device):
    both.write("bridge.toml", "nonsense")
    both.start().await_log("the service goes on without it")
    both.await_log("serving")
    service = both.children()["rtud"]
    device.start().replies["/p"] = "3333"
    both.write("default.toml", SLAVE.replace('"other"', '"renamed"'))
    both.write("bridge.toml", polled(device, "/p", 'renamed = ""'))
    both.process.send_signal(signal.SIGHUP)
    both.await_value("renamed", "3333")
    assert both.children()["rtud"] == service


def test_a_file_of_comments_starts_no_bridge_and_a_missing_port_is_unhealthy(both):
    both.write("bridge.toml", "\ufeff# [web]\r\n")
    port = (both.folder / "port").rename(both.folder / "unplugged")
    both.start()
    eventually(lambda: "port is not there" in both.health()[1], "it names the port")
    assert (both.health()[0], list(both.children())) == (1, ["rtud"])
    port.rename(both.folder / "port")
    eventually(lambda: both.health() == (0, ""), "it is healthy")


def test_a_wrong_or_missing_configuration_ends_it_with_the_cause(both):
    both.write("default.toml", "bawd = 9600" + SLAVE)
    assert both.start().process.wait(PATIENCE) == 2
    both.await_log("bawd")
    (both.folder / "default.toml").unlink()
    assert both.start().process.wait(PATIENCE) == 2
    both.await_log("has no default.toml")
