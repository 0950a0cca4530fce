"""The arm64 package's life under a real systemd, from installation to purge."""

import shutil
import subprocess

import pytest
from board import REPLY, REQUEST, SLAVE, frame
from guest import Guest, glibc, make_initramfs
from places import HERE, TARGET, find

INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir /new && mount -t tmpfs -o mode=755 root /new && cd /new && tar -xf /system.tar
for folder in bin sbin lib; do cp -a $folder usr && rm -r $folder && ln -s usr/$folder .; done
cp -a /extra/. . && cp /bin/busybox usr/bin && mkdir -p dev proc sys run tmp var/lib/dpkg && chmod 1777 tmp
cp usr/share/base-passwd/passwd.master etc/passwd && cp usr/share/base-passwd/group.master etc/group
echo 'application:x:1000:1000::/:/bin/sh' >>etc/passwd && touch etc/machine-id etc/os-release var/lib/dpkg/status
exec switch_root /new /lib/systemd/systemd --unit=console.service
"""
CONSOLE = """
[Unit]
Wants=basic.target
After=basic.target
[Service]
ExecStart=/bin/sh /usr/bin/console
Environment=SYSTEMD_PAGER= SYSTEMD_COLORS=0
StandardInput=tty
TTYPath=/dev/ttyS0
"""
CONFIGURATION = '[[line]]\ndevice = "/dev/ttyAMA0"\necho = false\n' + SLAVE.replace(" }]", ", persist = true }]")
# The guest has the files of Debian's packages, but no record of them.
INSTALL = "dpkg --force-depends --install"
APPLICATION = "setpriv --reuid=1000 --regid=1000"


@pytest.fixture
def guest(tmp_path):
    subprocess.run(["tar", "-cf", tmp_path / "system.tar", "-C", TARGET / "debian/system-arm64", "."], check=True)
    loop = (HERE / "init").read_text().partition("cd /tmp")
    texts = {
        "init": INIT,
        "extra/etc/systemd/system/console.service": CONSOLE,
        "extra/usr/bin/console": "".join(loop[1:]),
    }
    files = {"system.tar": tmp_path / "system.tar"}
    for number, (name, text) in enumerate(texts.items()):
        files[name] = tmp_path / str(number)
        files[name].write_text(text)
    for name in ["1_arm64", "2_arm64", "1_armhf"]:
        files[f"extra/opt/{name}.deb"] = find(TARGET / "packages", f"rtud_*-{name}.deb")
    libraries = glibc("arm-linux-gnueabihf-gcc", "ld-linux-armhf.so.3")
    files |= {f"extra/usr/{name}": path for name, path in libraries.items()}
    arguments = ["-M", "virt", "-cpu", "cortex-a53", "-m", "1024", "-initrd", make_initramfs(tmp_path, files)]
    shutil.rmtree(tmp_path / "root")
    arguments += ["-serial", "chardev:bus", "-device", "pci-serial,chardev=console"]
    guest = Guest(tmp_path, arguments, "console=ttyS0 systemd.show_status=0", ["bus", "console"])
    # Unpacking a system and starting systemd can take minutes under emulation, without a word.
    guest.ports["console"].settimeout(240)
    with guest:
        yield guest


def exchange(guest, request, reply):
    guest.ports["bus"].sendall(request)
    assert guest.ports["bus"].makefile("rb").read(len(reply)) == reply


def main_pid(guest, unit="rtud"):
    return guest.run(f"systemctl show --value --property MainPID {unit}").strip()


@pytest.mark.timeout(900)
def test_install_serve_reload_crash_upgrade_and_purge(guest):
    guest.run(f"{INSTALL} /opt/1_arm64.deb && udevadm settle")
    assert "reply: voltage" in guest.run("rtud demo --seconds 1")
    assert "reply: voltage" in guest.run("dpkg-deb -x /opt/1_armhf.deb 32 && 32/usr/bin/rtud demo --seconds 1")
    assert guest.run("stat -c %G:%a /dev/gpiochip0").strip() == "gpio:660"
    assert guest.attempt("systemctl start rtud")[0] != 0, "it guessed a port"

    guest.write("/etc/rtud/default.toml", CONFIGURATION)
    guest.run("systemctl enable --now rtud || { journalctl -u rtud; false; }")
    exchange(guest, REQUEST, REPLY)
    service = main_pid(guest)
    assert guest.run(f"stat -c %U /proc/{service}").strip() == "rtud"
    assert "CapEff:\t0000000000000000" in guest.run(f"cat /proc/{service}/status")
    assert "SCHED_FIFO" in guest.run(f"chrt -p $(grep -lx line /proc/{service}/task/*/comm | cut -d / -f 5)")
    assert "SCHED_FIFO priority 49, memory locked" in guest.run("rtud status")

    status, refusal = guest.attempt(f"{APPLICATION} --clear-groups rtud set answer=1")
    assert (status, "group" in refusal) == (1, True)
    guest.run(f"{APPLICATION} --groups=rtud sh -c 'rtud set answer=7 && rtud status'")
    seven = frame(bytes([17, 3, 2, 0, 7]))
    exchange(guest, REQUEST, seven)

    guest.write("/etc/rtud/default.toml", "nonsense")
    assert guest.attempt("systemctl reload rtud")[0] != 0
    guest.write("/etc/rtud/default.toml", CONFIGURATION + "coil = 0")
    guest.run("systemctl reload rtud && until rtud get coil:0; do sleep 0.2; done")
    # Longer than the watchdog's time.
    guest.run("sleep 20")
    assert main_pid(guest) == service

    guest.run(f"kill -9 {service}; sleep 2; until systemctl is-active rtud; do sleep 0.5; done")
    assert main_pid(guest) != service
    exchange(guest, REQUEST, seven)

    service = main_pid(guest)
    # With the image gone after the upgrade, the value can only come from the state file.
    guest.run(f"{INSTALL} /opt/2_arm64.deb")
    assert main_pid(guest) not in (service, "0")
    guest.run("systemctl stop rtud && rm /dev/shm/rtud.default && systemctl start rtud")
    exchange(guest, REQUEST, seven)
    assert guest.run("cat /etc/rtud/default.toml") == CONFIGURATION + "coil = 0"

    # A GPIO line works inside the sandbox too.
    pin = CONFIGURATION.replace("echo", 'direction = "gpio"\npin = "gpiochip0:5"\necho')
    guest.write("/etc/rtud/meter.toml", pin)
    guest.run("systemctl stop rtud && systemctl start rtud@meter && rtud status --image meter")
    exchange(guest, REQUEST, REPLY)

    guest.run("dpkg --purge rtud && test -s /var/lib/rtud/default.state && ! test -e /etc/rtud/default.toml")
    assert main_pid(guest, "rtud@meter") == "0"


@pytest.mark.timeout(900)
def test_port_502_needs_only_its_drop_in_and_the_bridge_runs_in_its_sandbox(guest):
    guest.run(f"{INSTALL} /opt/1_arm64.deb && udevadm settle")
    guest.write("/etc/rtud/default.toml", '[[tcp]]\nlisten = "127.0.0.1:502"\n' + SLAVE)
    assert guest.attempt("systemctl start rtud")[0] != 0, "it has the network without the drop-in"
    guest.run("install -D -m 644 /usr/share/rtud/tcp.conf /etc/systemd/system/rtud.service.d/tcp.conf")
    guest.run("systemctl daemon-reload && systemctl restart rtud || { journalctl -u rtud; false; }")
    assert guest.run(f"stat -c %U /proc/{main_pid(guest)}").strip() == "rtud"

    def over_tcp(rtu_frame):
        return bytes([0, 1, 0, 0, 0, len(rtu_frame) - 2]) + rtu_frame[:-2]

    octal = "".join(f"\\{byte:03o}" for byte in over_tcp(REQUEST))
    reply = guest.run(f"{{ printf '{octal}'; sleep 2; }} | busybox nc 127.0.0.1 502 | od -An -tx1")
    assert bytes.fromhex(reply) == over_tcp(REPLY)

    guest.write("/etc/rtud/bridge.toml", '[web]\nlisten = "127.0.0.1:8502"\n')
    guest.run("systemctl enable --now rtud-bridge")
    fetch = "busybox wget -q -O - http://127.0.0.1:8502/api/points"
    points = guest.run(f"for _ in $(seq 60); do {fetch} && break; sleep 1; done; journalctl -u rtud-bridge")
    assert '"answer"' in points
    assert guest.run(f"stat -c %U /proc/{main_pid(guest, 'rtud-bridge')}").strip() == "rtud-bridge"
    assert "rtud_up{" in guest.run(fetch.replace("api/points", "metrics"))
