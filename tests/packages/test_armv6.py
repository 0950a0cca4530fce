"""The ARMv6 archive on an emulated Raspberry Pi Zero, whose system is BusyBox alone."""

import re
import subprocess
from collections import Counter

import pytest
from board import REPLY, REQUEST, SLAVE, frame
from guest import Guest, make_initramfs
from places import TARGET, find
from release import VERSION, archive, package
from system import exchange

KERNEL = TARGET / "debian/armel/kernel"
# Debian's BusyBox cannot add users, so they are there already, as in a system from Buildroot.
SYSTEM = {
    "etc/passwd": "root:x:0:0::/:/bin/sh\nrtud:x:100:100::/:/bin/sh\n",
    "etc/group": "root:x:0:\ndialout:x:20:rtud\nrtud:x:100:\nplant:x:101:rtud\n",
    "etc/rtud/default.toml": 'group = "plant"\n[[line]]\ndevice = "/dev/ttyAMA0"\necho = false\n'
    + SLAVE.replace(" }]", ", persist = true }]"),
    "etc/rtud/bridge.toml": '[web]\nlisten = "127.0.0.1:8502"\n',
}
SCRIPT = "/etc/init.d/S90rtud"
WRITE_SEVEN = frame(bytes([17, 6, 0, 0, 0, 7]))
SEVEN = frame(bytes([17, 3, 2, 0, 7]))

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def zero(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zero")
    subprocess.run(["dpkg-deb", "--control", package("armhf"), folder / "control"], check=True)
    files = {f"opt/{name}.tar.gz": archive(name) for name in ["armv6", "armv7"]}
    files["opt/preinst"] = folder / "control/preinst"
    tree = folder / "zero.dtb"
    tree.write_bytes(find(KERNEL, "**/bcm2835-rpi-zero.dtb").read_bytes())
    # The mini UART is the console. QEMU lacks the power controller, whose driver would hang.
    subprocess.run(["fdtput", "-t", "s", tree, "/soc/serial@7e215040", "status", "okay"], check=True)
    subprocess.run(["fdtput", "-t", "s", tree, "/soc/watchdog@7e100000", "status", "disabled"], check=True)
    arguments = ["-M", "raspi0", "-dtb", tree, "-serial", "chardev:bus", "-serial", "chardev:console"]
    arguments += ["-initrd", make_initramfs(folder, files, TARGET / "debian/armel/busybox")]
    guest = Guest(folder, arguments, "console=ttyS1", ["bus", "console"], KERNEL)
    guest.ports["console"].settimeout(240)
    with guest:
        guest.run(
            "mkdir -p /etc/rtud /etc/init.d /var/run && chmod 755 / && ip link set lo up && syslogd -O /tmp/syslog"
        )
        for path, text in SYSTEM.items():
            guest.write(f"/{path}", text)
        guest.run("chgrp dialout /dev/ttyAMA0 && chmod 660 /dev/ttyAMA0 && PATH=/usr/local/bin:$PATH")
        guest.run("for name in /opt/*.tar.gz; do tar -xzf $name; done")
        assert guest.run("uname -m").strip() == "armv6l"
        yield guest


def test_what_is_built_for_armv7_does_not_install(zero):
    for command in [f"rtud-{VERSION}-armv7/install", "/opt/preinst install"]:
        status, said = zero.attempt(command)
        assert (status, "the armv6 archive" in said) == (1, True), said
    zero.run("! test -e /usr/local")


def test_it_is_installed_serves_a_master_recovers_and_is_undone(zero):
    zero.run(f"rtud-{VERSION}-armv6/install && ln -s /usr/local/share/rtud/rtud.init {SCRIPT}")
    zero.run(f"{SCRIPT} start || {{ cat syslog; false; }}")
    exchange(zero, REQUEST, REPLY)
    exchange(zero, WRITE_SEVEN, WRITE_SEVEN)
    assert "SCHED_FIFO priority 49, memory locked" in zero.run("rtud status")
    assert zero.run("stat -c %U:%G /dev/shm/rtud.default").strip() == "rtud:plant"
    fetch = "wget -q -O - http://127.0.0.1:8502/api/points"
    assert '"answer"' in zero.run(f"for _ in $(seq 60); do {fetch} && break; sleep 1; done")

    zero.run("kill -9 $(pidof rtud); until grep -q 'started again' syslog && rtud-run --health; do sleep 1; done")
    exchange(zero, REQUEST, SEVEN)

    zero.run(f"echo nonsense >>/etc/rtud/default.toml && ! {SCRIPT} restart && sed -i '$d' /etc/rtud/default.toml")
    exchange(zero, REQUEST, SEVEN)

    # With the image gone, the value can only come from the state file.
    zero.run(f"{SCRIPT} stop && ! pidof rtud rtud-bridge && rm /dev/shm/rtud* && {SCRIPT} start")
    exchange(zero, REQUEST, SEVEN)

    zero.run("/usr/local/share/rtud/install --undo && ! pidof rtud rtud-run rtud-bridge")
    assert zero.run("find /usr/local /etc/init.d ! -type d") == ""
    zero.run("test -s /etc/rtud/default.toml && test -s /var/lib/rtud/default.state")


def test_a_meter_and_its_bridge_sleep_while_they_wait(zero):
    zero.write("meter.toml", '[[source]]\nurl = "http://127.0.0.1:8503/"\nset = { power = "" }\n')
    programs = f"env STATE_DIRECTORY=/tmp RTUD_IMAGE=idle rtud-{VERSION}-armv6/bin"
    zero.run(f"{programs}/rtud serve --profile sdm630 --device /dev/ttyAMA0 >log 2>&1 & service=$!")
    zero.run(f"{programs}/rtud-bridge --config meter.toml >>log 2>&1 & bridge=$!")
    zero.run(f"until {programs}/rtud set power=1; do kill -0 $service || break; sleep 1; done; sleep 5")
    # A thread that spins can always run, however slow the machine is.
    states = zero.run(
        "for _ in $(seq 20); do cut -d ' ' -f 1,3 /proc/$service/task/*/stat /proc/$bridge/task/*/stat; sleep 0.3; done"
    )
    zero.run("cat log; kill $service $bridge && wait $service")
    assert max(Counter(re.findall(r"(\d+) R", states)).values(), default=0) < 15, states


def test_it_serves_and_saves_after_2038(zero):
    # BusyBox itself can hardly look at a file from then on, so this comes last.
    zero.run("date -s '2038-01-19 03:14:07' && sleep 2 && export STATE_DIRECTORY=/tmp RTUD_IMAGE=late")
    program = f"rtud-{VERSION}-armv6/bin/rtud"
    zero.run(f"{program} serve --config /etc/rtud/default.toml >log 2>&1 & service=$!")
    zero.run(f"until {program} status; do kill -0 $service || break; sleep 1; done; cat log; kill -0 $service")
    exchange(zero, WRITE_SEVEN, WRITE_SEVEN)
    exchange(zero, REQUEST, SEVEN)
    assert "answer" in zero.run("kill $service && wait $service && cat late.state")
