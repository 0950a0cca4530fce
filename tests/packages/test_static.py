"""The archives' programs, each under the emulator of its oldest processor, in a root folder without any library."""

import shutil
import socket
import ssl
import struct
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager

import pytest
from bridge_rig import Device, fingerprint, make_certificates, reserve_port
from pymodbus.client import ModbusTcpClient
from release import EMULATORS, unpack

from rig import PATIENCE, eventually, floats

# A resolver cannot be told a port, so the name server has an address of its own.
NAME_SERVER = "127.85.2.53"
ETC = {
    "group": "plant:x:4242:\n",
    "hosts": "127.0.0.1 listed\n",
    "resolv.conf": f"nameserver {NAME_SERVER}\n",
}


@contextmanager
def name_server():
    """It knows only meter.test, which is this machine."""

    def serve():
        while (message := server.recvfrom(512))[0]:
            query, client = message
            is_known = query[12:].startswith(b"\5meter\4test\0")
            has_answer = is_known and query.endswith(b"\0\1\0\1")
            head = query[:2] + struct.pack(">5H", 0x8180 if is_known else 0x8183, 1, has_answer, 0, 0)
            answer = b"\xc0\x0c" + struct.pack(">HHIH", 1, 1, 60, 4) + socket.inet_aton("127.0.0.1")
            server.sendto(head + query[12:] + answer * has_answer, client)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((NAME_SERVER, 53))
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield
        finally:
            server.sendto(b"", server.getsockname())
            thread.join()


@contextmanager
def running(command):
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("architecture", EMULATORS)
def test_a_meter_is_fed_over_https_by_name_and_has_its_group(architecture, tmp_path):
    root, (emulator, *options) = unpack(architecture, tmp_path), EMULATORS[architecture]
    shutil.copy(shutil.which(emulator), root)
    for folder in ["etc", "dev/shm", "proc"]:
        (root / folder).mkdir(parents=True)
    for name, text in ETC.items():
        (root / "etc" / name).write_text(text)
    inside = ["unshare", f"--root={root}", "--mount-proc", f"/{emulator}", *options]
    certificate, key = make_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)

    with ExitStack() as stack:
        stack.enter_context(name_server())
        device = stack.enter_context(closing(Device())).start(tls)
        port = stack.enter_context(reserve_port()).getsockname()[1]
        device.replies = {"/power": "-1500", "/voltage": "241"}

        def source(host, point):
            url = f"https://{host}:{device.port}/{point}"
            return f'[[source]]\nurl = "{url}"\nfingerprint = "{fingerprint(certificate)}"\nset = {{ {point} = "" }}\n'

        (root / "good.toml").write_text(source("meter.test", "power") + source("listed", "voltage"))
        (root / "local.toml").write_text(source("meter.local", "power"))
        flags = ["--profile", "sdm630", "--tcp", f"127.0.0.1:{port}", "--group", "plant"]
        stack.enter_context(running([*inside, "/bin/rtud", "serve", *flags]))
        stack.enter_context(running([*inside, "/bin/rtud-bridge", "--config", "/good.toml"]))

        def read(name):
            return subprocess.run([*inside, "/bin/rtud", "get", name], capture_output=True, text=True).stdout

        eventually(lambda: "-1500" in read("power") and "241" in read("voltage"), "the bridge has set them")
        master = stack.enter_context(ModbusTcpClient("127.0.0.1", port=port, timeout=PATIENCE))
        assert [floats(master.read_input_registers(at, count=2).registers) for at in (0, 52)] == [[241], [-1500]]
        assert (root / "dev/shm/rtud.default").stat().st_gid == 4242
        check = [*inside, "/bin/rtud-bridge", "check", "--once", "--config", "/local.toml"]
        assert "seldom knows names in .local" in subprocess.run(check, capture_output=True, text=True).stdout
