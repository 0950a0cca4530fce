"""A running service on a virtual line, and the means to wait for what it and its clients do."""

import fcntl
import grp
import itertools
import json
import os
import select
import signal
import struct
import subprocess
import termios
import threading
import time
import tty
import uuid
from pathlib import Path

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.pdu.diag_message import ReturnQueryDataRequest

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
# How long anything may take before a test fails. A passing test never waits it out.
PATIENCE = 30


def built(variable, default):
    path = Path(os.environ.get(variable, ROOT / default))
    assert path.exists(), f"there is no {path}; run the tests with scripts/test-clients"
    return path


def eventually(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.005)
    return result


def run(*command, **options):
    """Runs a command that must succeed, and returns its output."""
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def floats(registers):
    return list(struct.unpack(f">{len(registers) // 2}f", struct.pack(f">{len(registers)}H", *registers)))


class Line:
    """Pseudo-terminals, joined by a thread as by a cable."""

    def __init__(self, ends=2):
        self._cable, self.ends = zip(*(os.openpty() for _ in range(ends)), strict=True)
        self.slave_end, self.master_end = self.ends[:2]
        self.bytes_from = [0] * ends
        for end in self.ends:
            tty.setraw(end)
        self._stop = os.eventfd(0)
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _carry(self):
        while self._stop not in (ready := select.select([self._stop, *self._cable], [], [])[0]):
            for source in ready:
                data = os.read(source, 4096)
                self.bytes_from[self._cable.index(source)] += len(data)
                for other in set(self._cable) - {source}:
                    os.write(other, data)

    def close(self):
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        for descriptor in (self._stop, *self.ends, *self._cable):
            os.close(descriptor)


class Service:
    """`rtud serve` with an image of its own, and pymodbus as its `master`."""

    def __init__(self, folder):
        self.program = built("RTUD", "target/debug/rtud")
        self.name = f"pytest-{uuid.uuid4().hex[:12]}"
        self.path = Path(f"/dev/shm/rtud.{self.name}")
        self.env = {**os.environ, "RTUD_IMAGE": self.name, "STATE_DIRECTORY": str(folder)}
        self.config = folder / "service.toml"
        self.master = self.port = None
        self._line = Line()
        self._process = None

    def spawn(self, config, flags):
        # A killed service leaves a pseudo-terminal exclusive, where a real port would be reset on its last close.
        fcntl.ioctl(self._line.slave_end, termios.TIOCNXCL)
        line = ["--device", os.ttyname(self._line.slave_end), "--baud", "115200", "--echo", "false", *flags]
        self._process = subprocess.Popen([self.program, "serve", "--config", config, *line], env=self.env)

    def start(self, config=HERE / "slaves.toml", *, mode="rtu", slave=17, flags=()):
        """Returns once `slave` answers; no other has been addressed by then."""
        self._spawn_with_master(config, mode, flags)
        self._await_answer(slave)
        assert self.master.connect()
        return self

    def start_unasked(self, config):
        """Returns once it runs, with nothing sent on its line."""
        self._spawn_with_master(config, "rtu", ())
        self._await_status()
        assert self.master.connect()
        return self

    def _spawn_with_master(self, config, mode, flags):
        self.spawn(config, ["--mode", mode, *flags])
        port = os.ttyname(self._line.master_end)
        self.master = ModbusSerialClient(port, framer=FramerType(mode), baudrate=115200, timeout=PATIENCE, retries=0)

    def _await_status(self):
        def status():
            assert self._process.poll() is None, "the service ended; see its standard error"
            return subprocess.run([self.program, "status", "--json"], env=self.env, capture_output=True).stdout

        return json.loads(eventually(status, "the service answers"))

    def start_with(self, text):
        """Serves the configuration `text` as it is, without a master."""
        self.config.write_text(text)
        self._process = subprocess.Popen([self.program, "serve", "--config", self.config], env=self.env)
        self._await_status()
        return self

    def start_tcp(self, slaves, framing="mbap"):
        """Serves `slaves` on a free loopback port, without a line."""
        self.start_with(f'[[tcp]]\nlisten = "127.0.0.1:0"\nwritable = true\nframing = "{framing}"\n{slaves}')
        self.port = int(self._await_status()["listeners"][0]["listen"].split(":")[1])
        framer = FramerType.SOCKET if framing == "mbap" else FramerType.RTU
        self.master = ModbusTcpClient("127.0.0.1", port=self.port, framer=framer, timeout=PATIENCE, retries=0)
        assert self.master.connect()
        return self

    def _await_answer(self, slave):
        # Each probe differs, so that the answer to the latest shows that no late one is still on its way.
        numbers, end = itertools.count(), self._line.master_end

        def answered():
            assert self._process.poll() is None, "the service ended; see its standard error"
            probe = self.master.framer.buildFrame(ReturnQueryDataRequest(next(numbers), dev_id=slave))
            os.write(end, probe)
            heard = b""
            while not heard.endswith(probe) and select.select([end], [], [], 0.05)[0]:
                heard += os.read(end, 4096)
            return heard.endswith(probe)

        eventually(answered, "the service answers")

    def stop(self, how=signal.SIGTERM):
        self.master.close()
        self.end_process(how)

    def signal(self, how):
        self._process.send_signal(how)

    def end_process(self, how):
        self.signal(how)
        assert self._process.wait(PATIENCE) == (0 if how == signal.SIGTERM else -how)

    def command(self, *arguments):
        return run(self.program, *arguments, env=self.env)

    def try_command(self, *arguments):
        return subprocess.run([self.program, *arguments], env=self.env, capture_output=True, text=True)

    def set_format_version(self, version):
        with self.path.open("r+b") as image:
            image.seek(8)
            image.write(struct.pack("=Q", version))

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        if self.master is not None:
            self.master.close()
        self._line.close()
        for left in Path("/dev/shm").glob(f"*{self.name}*"):
            left.unlink()


class Child:
    """A client in a process of its own, which takes turns with the test through lines of text."""

    def __init__(self, command, env):
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        self.process = subprocess.Popen(command, env=env, bufsize=0, **pipes)

    def has_spoken(self):
        return bool(select.select([self.process.stdout], [], [], 0)[0])

    def hear(self):
        eventually(self.has_spoken, "the client prints a line")
        return self.process.stdout.readline().decode().rstrip("\n")

    def go_on(self):
        self.process.stdin.write(b"\n")

    def status(self):
        return self.process.wait(PATIENCE)

    def close(self):
        with self.process:
            self.process.kill()


def advice_on_permission(path):
    """What a user is told who may not open the image at `path`. Nobody is sent into the group root."""
    if group := path.stat().st_gid:
        return f"add this user to its group (usermod -aG {grp.getgrgid(group).gr_name} USER)"
    return "set `group` in the service's configuration, and add this user to it (usermod -aG GROUP USER)"
