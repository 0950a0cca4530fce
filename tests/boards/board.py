"""An emulated board with the service on it and a Modbus master on the host."""

from __future__ import annotations

import json
import re
import select
import struct

from guest import Guest, wait_until
from pins import Analyser


def frame(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return body + struct.pack("<H", crc)


SLAVE = """
[[slave]]
id = 17
point = [{ name = "answer", table = "holding", address = 0, type = "u16", initial = 0x2AFF }]
"""
REQUEST = frame(bytes([17, 3, 0, 0, 0, 1]))
REPLY = frame(bytes([17, 3, 2, 0x2A, 0xFF]))
BREAK = "break"
# The files in /proc/tty/driver, by the names of their ports.
UART_DRIVERS = {"ttyAMA": "ttyAMA", "ttyS": "serial", "ttymxc": "IMX-uart"}


class Board:
    def __init__(self, guest: Guest, pins: Analyser):
        self.guest, self.pins = guest, pins
        self.run, self.attempt = guest.run, guest.attempt
        self.device = None

    def configure(self, *keys: str, device="/dev/ttyAMA0", rest=SLAVE) -> None:
        """Writes rtud.toml, with `keys` in its line."""
        self.device = device
        self.guest.write("rtud.toml", "\n".join(["[[line]]", f'device = "{device}"', *keys, rest]))

    def start(self, config="rtud.toml", fault=None) -> str:
        """Starts the service as $service, and returns its log once it is up. faults.c has the faults."""
        preload = f"LD_PRELOAD=/lib/faults.so FAULT={fault}" if fault else ""
        self.run(f": >log; {preload} rtud serve --config {config} >log 2>&1 & service=$!")
        self.await_log(r"serving\|polling on\|listening to")
        # Its main thread has then nothing more to do or to log.
        self.run("until grep -q poll /proc/$service/wchan; do kill -0 $service || break; usleep 10000; done")
        return self.run("cat log")

    def serve(self, *keys: str, **more) -> str:
        self.configure(*keys, **more)
        return self.start()

    def await_log(self, words: str) -> None:
        self.run(f"until grep -q '{words}' log; do kill -0 $service || break; usleep 50000; done")
        log = self.run("cat log")
        assert any(either in log for either in words.split(r"\|")), log

    def stop(self, signal="TERM") -> int:
        return self.attempt(f'kill -{signal} $service; wait $service; ended=$?; service=; sh -c "exit $ended"')[0]

    def send(self, request: bytes, port="bus") -> None:
        self.guest.ports[port].sendall(request)

    def send_break(self, port="bus") -> None:
        self.guest.ports["monitor"].sendall(f"chardev-send-break {port}\n".encode())

    def send_in_one_read(self, *pieces: bytes | str, port="bus") -> None:
        """Sends bytes and BREAKs in order to a UART, and keeps the service stopped until the driver has them all.

        A break goes through QEMU's monitor, so it would otherwise overtake the bytes or trail them by any time.
        """
        count = self._received()
        self.run("kill -STOP $service; while grep State /proc/$service/task/*/status | grep -qv stopped; do :; done")
        try:
            for piece in pieces:
                if piece == BREAK:
                    self.send_break(port)
                else:
                    self.send(piece, port)
                count += 1 if piece == BREAK else len(piece)
                assert wait_until(lambda count=count: self._received() == count), f"the driver did not get {piece!r}"
        finally:
            self.run("kill -CONT $service")

    def _received(self) -> int:
        """The characters and breaks that the configured UART's driver has counted."""
        name, number = re.fullmatch(r"/dev/(\D+)(\d+)", self.device).groups()
        counts = self.run(f"grep '^{number}:' /proc/tty/driver/{UART_DRIVERS[name]}")
        return int(re.search(r" rx:(\d+)", counts)[1])

    def frames(self, outcome: str) -> int:
        """How many frames of the first line have had this outcome."""
        return json.loads(self.run("rtud status --json"))["lines"][0]["frames"][outcome]

    def receive(self, count: int, port="bus") -> bytes:
        heard = b""
        while len(heard) < count:
            more = self.guest.ports[port].recv(count - len(heard))
            assert more, "QEMU has ended"
            heard += more
        return heard

    def exchange(self, request=REQUEST, reply=REPLY, port="bus") -> None:
        self.send(request, port)
        heard = self.receive(len(reply), port)
        assert heard == reply, f"heard {heard.hex()}, expected {reply.hex()}"

    def unread(self) -> bytes:
        """Whatever the board has sent on its buses that no test has taken."""
        buses = [port for name, port in self.guest.ports.items() if name not in ("console", "monitor")]
        return b"".join(port.recv(4096) for port in select.select(buses, [], [], 0)[0])

    def tidy(self) -> None:
        self.attempt('[ -z "$service" ] || { kill $service; wait $service; }; service=; rm -f /dev/shm/*')
        assert self.unread() == b"", "the board sent something that was not asked for"
