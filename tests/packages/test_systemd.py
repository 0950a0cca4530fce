"""The life of the ARM packages and archives under a real systemd, from installation to removal."""

import re

import pytest
from board import REPLY, REQUEST, SLAVE, frame
from places import ROOT, TARGET
from release import VERSION, archive, package
from system import CONFIGURATION, INSTALL, PAGE, await_page, boot_system, exchange

APPLICATION = "setpriv --reuid=1000 --regid=1000"
WRITE_SEVEN = frame(bytes([17, 6, 0, 0, 0, 7]))
SEVEN = frame(bytes([17, 3, 2, 0, 7]))
RELEASES = re.findall(r"^\w+_release=(\w+)$", (ROOT / "scripts/lib/releases.sh").read_text(), re.MULTILINE)


@pytest.fixture
def system():
    return "arm64"


@pytest.fixture
def guest(tmp_path, system):
    files = {"opt/rtud.deb": package(system)}
    files |= {f"opt/{name}.deb": TARGET / f"released-packages/{name}.deb" for name in RELEASES}
    files |= {f"opt/{archive(name).name}": archive(name) for name in ["arm64", "armv7"]}
    with boot_system(tmp_path, f"system-{system}", files) as guest:
        yield guest


def main_pid(guest, unit="rtud"):
    return guest.run(f"systemctl show --value --property MainPID {unit}").strip()


@pytest.mark.timeout(900)
def test_install_serve_reload_crash_upgrade_and_purge(guest):
    guest.run(f"{INSTALL} /opt/rtud.deb && udevadm settle")
    assert "reply: voltage" in guest.run("rtud demo --seconds 1")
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
    exchange(guest, REQUEST, SEVEN)

    guest.write("/etc/rtud/default.toml", "nonsense")
    assert guest.attempt("systemctl reload rtud")[0] != 0
    guest.write("/etc/rtud/default.toml", CONFIGURATION + "coil = 0")
    guest.run("systemctl reload rtud && until rtud get coil:0; do sleep 0.2; done")
    # Longer than the watchdog's time.
    guest.run("sleep 20")
    assert main_pid(guest) == service

    guest.run(f"kill -9 {service}; sleep 2; until systemctl is-active rtud; do sleep 0.5; done")
    assert main_pid(guest) != service
    exchange(guest, REQUEST, SEVEN)

    service = main_pid(guest)
    # With the image gone after the upgrade, the value can only come from the state file.
    guest.run(f"{INSTALL} /opt/rtud.deb")
    assert main_pid(guest) not in (service, "0")
    guest.run("systemctl stop rtud && rm /dev/shm/rtud.default && systemctl start rtud")
    exchange(guest, REQUEST, SEVEN)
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
    guest.run(f"{INSTALL} /opt/rtud.deb && udevadm settle")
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

    guest.write("/etc/rtud/bridge.toml", PAGE)
    guest.run("systemctl enable --now rtud-bridge")
    await_page(guest)
    assert guest.run(f"stat -c %U /proc/{main_pid(guest, 'rtud-bridge')}").strip() == "rtud-bridge"
    assert "rtud_up{" in guest.run("busybox wget -q -O - http://127.0.0.1:8502/metrics")


@pytest.mark.timeout(900)
@pytest.mark.parametrize("release", RELEASES)
def test_an_upgrade_from_a_release_asks_nothing_and_keeps_the_configuration_and_the_values(guest, release):
    guest.run(f"{INSTALL} /opt/{release}.deb")
    guest.write("/etc/rtud/default.toml", CONFIGURATION)
    guest.run("systemctl enable --now rtud")
    has_bridge = guest.attempt("test -e /etc/rtud/bridge.toml")[0] == 0
    if has_bridge:
        guest.write("/etc/rtud/bridge.toml", PAGE)
        guest.run("systemctl enable --now rtud-bridge")
    exchange(guest, WRITE_SEVEN, WRITE_SEVEN)
    assert '"version":"0.1.0"' in guest.run("rtud status --json").replace(" ", "")

    # It has no terminal, so a question would end it.
    guest.run(f"{INSTALL} /opt/rtud.deb")
    assert f'"version":"{VERSION}"' in guest.run("rtud status --json").replace(" ", "")
    exchange(guest, REQUEST, SEVEN)
    assert guest.run("cat /etc/rtud/default.toml") == CONFIGURATION
    if has_bridge:
        assert guest.run("cat /etc/rtud/bridge.toml") == PAGE
        await_page(guest)
    guest.run("systemctl is-enabled rtud && systemctl stop rtud && rm /dev/shm/rtud.default && systemctl start rtud")
    exchange(guest, REQUEST, SEVEN)
    guest.run("dpkg --remove rtud && test -s /etc/rtud/default.toml && dpkg --purge rtud && ! test -e /etc/rtud")


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("system", "architecture", "other"), [("arm64", "arm64", "armv7"), ("armhf", "armv7", "arm64")]
)
def test_an_archive_is_installed_as_the_readme_says_upgraded_and_undone(guest, architecture, other):
    # The kernel would run either, as that of a 32-bit Raspberry Pi OS does.
    status, said = guest.attempt(f"busybox tar -xzf /opt/{archive(other).name} && rtud-{VERSION}-{other}/install")
    assert (status, f"take the {architecture} archive" in said) == (1, True), said

    listing = "find /usr/local /etc/systemd ! -type d 2>/dev/null | sort"
    before, installer = guest.run(listing), f"rtud-{VERSION}-{architecture}/install"
    guest.run(f"busybox tar -xzf /opt/{archive(architecture).name} && {installer} --user application")
    guest.run("sed -i 's/^#\\(\\[\\[line\\|device\\)/\\1/' /etc/rtud/default.toml && systemctl enable --now rtud")
    exchange(guest, frame(bytes([1, 3, 0, 0, 0, 1])), frame(bytes([1, 3, 2, 0, 0])))
    assert "SCHED_FIFO priority 49, memory locked" in guest.run(f"{APPLICATION} --init-groups rtud status")
    assert guest.run("udevadm settle; stat -c %G:%a /dev/gpiochip0").strip() == "gpio:660"
    assert "rtud-pi-uart0" in guest.run("rtud-install-overlay --list")

    guest.write("/etc/rtud/default.toml", CONFIGURATION)
    guest.write("/etc/rtud/bridge.toml", PAGE)
    guest.run("systemctl restart rtud && systemctl enable --now rtud-bridge")
    exchange(guest, WRITE_SEVEN, WRITE_SEVEN)
    service = main_pid(guest)
    guest.run(installer)
    assert main_pid(guest) not in (service, "0")
    exchange(guest, REQUEST, SEVEN)
    await_page(guest)

    status, said = guest.attempt(f"{INSTALL} /opt/rtud.deb")
    assert (status, "install --undo" in said) == (1, True)
    guest.run(f"{installer} && /usr/local/share/rtud/install --undo && rm /dev/shm/rtud*")
    assert (main_pid(guest), guest.run(listing)) == ("0", before)

    # The package takes up the same files.
    guest.run(f"{INSTALL} /opt/rtud.deb && systemctl start rtud")
    exchange(guest, REQUEST, SEVEN)
    status, said = guest.attempt(installer)
    assert status == 1
    guest.run(said.strip().splitlines()[-1].replace("sudo ", "").replace("apt purge", "dpkg --purge"))
    guest.run(f"{installer} && rm /dev/shm/rtud* && systemctl start rtud")
    exchange(guest, REQUEST, SEVEN)
