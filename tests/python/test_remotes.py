"""rtud as the master of libmodbus's and pymodbus's servers, and overhearing mbpoll."""

import json
import os
import shlex
import signal
import sys
from contextlib import closing

import pytest

import rtud
from rig import HERE, PATIENCE, Line, eventually, run

VALUES = {"power": -1520.5, "setpoint": 21.5, "pump": True, "door": True, "counter": 0, "flag": False}
POINTS = """
point = [
    { name = "power", table = "input", address = 4, type = "f32" },
    { name = "door", table = "discrete", address = 9 },
    { name = "setpoint", table = "holding", address = 0, type = "i16", scale = 0.1, write = true },
    { name = "counter", table = "holding", address = 2, type = "u32", write = true },
    { name = "flag", table = "holding", address = 5, bit = 2, write = true },
    { name = "pump", table = "coil", address = 3, write = true },
    { name = "beyond", table = "input", address = 20, type = "u16" },
]
[[slave]]
id = 17
max_age = "1h"
point = [
    { name = "power" }, { name = "setpoint" }, { name = "counter" }, { name = "beyond" },
    { name = "pump", type = "bool" }, { name = "door", type = "bool" }, { name = "flag", type = "bool" },
]
"""


@pytest.fixture(scope="session")
def libmodbus(tmp_path_factory):
    program = tmp_path_factory.mktemp("libmodbus") / "server"
    flags = shlex.split(run("pkg-config", "--cflags", "--libs", "libmodbus"))
    run("cc", "-Wall", "-Werror", HERE / "c/libmodbus_server.c", *flags, "-o", program)
    return program


@pytest.fixture
def line():
    with closing(Line()) as line:
        yield line


@pytest.fixture
def start_server(spawn, libmodbus):
    def start(peer, port, framer):
        command = (
            [libmodbus, port] if peer == "libmodbus" else [sys.executable, HERE / "pymodbus_server.py", port, framer]
        )
        return spawn(*command).hear()

    return start


def line_section(end, role, mode="rtu"):
    return f'[[line]]\ndevice = "{os.ttyname(end)}"\nbaud = 115200\nrole = "{role}"\nmode = "{mode}"\n'


def await_values(image, values):
    def have_come():
        return [reading.value for reading in image.readings(*values) if not reading.stale] == list(values.values())

    eventually(have_come, f"the image has {values}")


@pytest.mark.parametrize(
    ("peer", "way", "framer"),
    [
        ("libmodbus", "serial", "rtu"),
        ("libmodbus", "tcp", "socket"),
        ("pymodbus", "serial", "rtu"),
        ("pymodbus", "serial", "ascii"),
        ("pymodbus", "tcp", "socket"),
        ("pymodbus", "tcp", "rtu"),
    ],
)
def test_every_table_is_read_and_every_kind_of_write_arrives(idle_service, start_server, line, peer, way, framer):
    if way == "serial":
        start_server(peer, os.ttyname(line.slave_end), framer)
        config = line_section(line.master_end, "master", framer) + "[[remote]]\n"
    else:
        port, framing = start_server(peer, "tcp", framer), "mbap" if framer == "socket" else "rtu"
        config = f'[[remote]]\nconnect = "127.0.0.1:{port}"\nframing = "{framing}"\n'
    service = idle_service.start_with(f'{config}id = 1\nevery = "50ms"\ntimeout = "{PATIENCE}s"{POINTS}')
    image = rtud.Image.open(service.name)
    await_values(image, VALUES)

    def remote():
        return json.loads(service.command("status", "--json"))["remotes"][0]

    eventually(lambda: "input 20 (beyond): exception 02" in "".join(remote()["warnings"]), "the refusal is shown")
    changed = {"setpoint": -3.5, "counter": 70000, "flag": True, "pump": False}
    image.set(changed)
    eventually(lambda: remote()["counters"]["writes"] == len(changed), "the writes are acknowledged")
    counters = remote()["counters"]
    assert (counters["timeouts"], counters["damaged"], counters["failed_writes"]) == (0, 0, 0)

    service.end_process(signal.SIGTERM)
    read = service.try_command("read", "--json", "--config", service.config)
    assert {point["name"]: point["value"] for point in json.loads(read.stdout)} == VALUES | changed
    assert (read.returncode, "input 20 (beyond)" in read.stderr) == (1, True)


@pytest.mark.parametrize("peer", ["libmodbus", "pymodbus"])
def test_mbpoll_is_overheard(idle_service, start_server, request, peer):
    line = Line(ends=3)
    request.addfinalizer(line.close)
    start_server(peer, os.ttyname(line.slave_end), "rtu")
    points = POINTS.replace(", write = true", "")
    service = idle_service.start_with(
        f'{line_section(line.ends[2], "listen")}[[remote]]\nid = 1\ntimeout = "9s"{points}'
    )
    image = rtud.Image.open(service.name)

    def poll(table, first, count):
        flags = f"-m rtu -b 115200 -P none -s 2 -0 -1 -a 1 -o 9 -t {table} -r {first} -c {count}"
        run("mbpoll", *flags.split(), os.ttyname(line.master_end))

    # Half of a value is none.
    poll(3, 0, 5)
    poll(4, 0, 10)
    await_values(image, {"setpoint": 21.5})
    assert image.readings("power")[0].age is None
    for table, count in [(3, 10), (0, 16), (1, 16)]:
        poll(table, 0, count)
    await_values(image, VALUES)
    assert line.bytes_from[2] == 0
