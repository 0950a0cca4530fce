"""The image and the compose example, under Debian's podman and Docker in QEMU, with an emulated FTDI adapter."""

import filecmp
import json
import struct
import subprocess

import pytest
from board import frame
from places import KERNEL, ROOT, TARGET, find
from release import EMULATORS, IMAGE, VERSION, unpack
from system import boot_system, exchange

from rig import run

NAME = f"localhost/rtud:{VERSION}"
EXAMPLE = ROOT / "examples/container"
MODULES = (
    "modules.* kernel/{drivers/usb/{common,core,host,serial},drivers/net/veth.ko*,fs/overlayfs,lib,crypto} "
    "kernel/net/{802,llc,bridge,ipv4,ipv6,netfilter}"
)
ADAPTER = "/host/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_meter-if00-port0"
PORTS = ["usb1", "usb2"]
READ_POWER = frame(bytes([1, 4, 0, 52, 0, 2]))
READ_ENERGY = frame(bytes([1, 4, 0, 72, 0, 2]))


def reply_with(value):
    return frame(bytes([1, 4, 4]) + struct.pack(">f", value))


def plug(guest, port):
    guest.ports["monitor"].sendall(f"device_add usb-serial,chardev={port},id={port},serial=meter\n".encode())
    guest.run(f"until [ -e {ADAPTER.removeprefix('/host')} ]; do sleep 0.5; done")


def unplug(guest, port):
    guest.ports["monitor"].sendall(f"device_del {port}\n".encode())
    guest.run(f"while [ -e {ADAPTER.removeprefix('/host')} ]; do sleep 0.5; done")


@pytest.fixture
def guest(tmp_path):
    modules = find(KERNEL, "**/modules.order").parent
    run("/sbin/depmod", "--basedir", modules.parents[2], modules.name)
    run("bash", "-c", f"tar -cf {tmp_path}/modules.tar {MODULES}", cwd=modules)
    files = {"opt/modules.tar": tmp_path / "modules.tar", "opt/image.tar": IMAGE}
    files["opt/podman_compose.py"] = TARGET / "podman-compose/podman_compose.py"
    files |= {f"opt/example/{path.relative_to(EXAMPLE)}": path for path in EXAMPLE.rglob("*") if path.is_file()}
    arguments = ["-device", "qemu-xhci", "-mon", "monitor"]
    with boot_system(tmp_path, "engines-arm64", files, arguments, ["monitor", *PORTS]) as guest:
        guest.run(
            "m=/lib/modules/$(uname -r); mkdir -p $m && busybox tar -xf /opt/modules.tar -C $m && modprobe xhci-pci"
        )
        # What the packages' own scripts would have done.
        guest.run("ln -s iptables-legacy /usr/sbin/iptables && ln -s ip6tables-legacy /usr/sbin/ip6tables")
        guest.run("groupadd docker && systemd-sysusers && systemctl restart dbus.socket dbus")
        guest.run(f"cd /opt/example && sed -i 's|^device = .*|device = \"{ADAPTER}\"|' rtud/default.toml")
        # The tests' commands come too slowly for a meter's 5 seconds.
        guest.run("echo 'max_age = \"1h\"' >>rtud/default.toml")
        plug(guest, "usb1")
        yield guest


def test_the_image_has_each_architectures_programs(tmp_path):
    subprocess.run(["tar", "-xf", IMAGE, "-C", tmp_path], check=True)
    images = {it["RepoTags"][0].rpartition("-")[2]: it for it in json.loads((tmp_path / "manifest.json").read_text())}
    assert images.keys() == EMULATORS.keys()
    for architecture, image in images.items():
        run("tar", "-xzf", image["Layers"][0], f"--one-top-level={architecture}", cwd=tmp_path)
        # test_static.py has each archive's programs serve a master, and the compose example runs only on arm64.
        archived = unpack(architecture, tmp_path) / "bin"
        for name in ["rtud", "rtud-bridge", "rtud-run"]:
            program = tmp_path / architecture / "usr/bin" / name
            assert VERSION in run(*EMULATORS[architecture], program, "--version")
            assert filecmp.cmp(program, archived / name, shallow=False), program


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("engine", ["podman", "docker"])
def test_the_compose_example(guest, engine):
    if engine == "podman":
        compose = "python3.11 /opt/podman_compose.py"
        guest.run("podman load -i /opt/image.tar")
    else:
        compose = "docker-compose"
        guest.run("systemctl start docker || { journalctl -u docker; false; }")
        guest.run(f"docker load -i /opt/image.tar && docker tag {NAME}-arm64 {NAME}")
    service, application = f"{engine} exec example_rtud_1", f"{engine} exec example_application_1"
    logs = f"{engine} logs example_rtud_1"

    def await_health():
        guest.run(f"(for _ in $(seq 15); do {service} rtud-run --health && exit; sleep 1; done; {logs}; false)")

    guest.run(f"{compose} up -d")
    await_health()
    guest.run(f"{application} rtud set power=-1500 counted.import_energy=1234")
    exchange(guest, READ_POWER, reply_with(-1500), "usb1")
    assert "SCHED_FIFO priority 49, memory locked" in guest.run(f"{application} rtud status")
    assert "-1500" in guest.run("busybox wget -q -O - http://127.0.0.1:8502/api/points?filter=power")
    health = f"{engine} inspect --format '{{{{.State.Health.Status}}}}' example_rtud_1"
    guest.run(f"(for _ in $(seq 40); do {health} | grep -x healthy && exit; sleep 3; done; false)")

    unplug(guest, "usb1")
    said = guest.run(f"while {service} rtud-run --health; do :; done")
    assert f"{ADAPTER} is not there" in said or "cannot" in said
    plug(guest, "usb2")
    await_health()
    exchange(guest, READ_POWER, reply_with(-1500), "usb2")

    guest.run(f"{engine} stop example_rtud_1")
    assert guest.run(f"{engine} inspect --format '{{{{.State.ExitCode}}}}' example_rtud_1").strip() == "0"
    # Without the containers the shared memory is gone, so the energy can only come from the volume.
    guest.run(f"{compose} down -t 1 && {compose} up -d")
    await_health()
    guest.run(f"{application} rtud set power=0")
    exchange(guest, READ_ENERGY, reply_with(1234), "usb2")
    guest.run(f"{engine} stop example_rtud_1")

    def doctor(*options, device=ADAPTER):
        return guest.attempt(
            f"{engine} run --rm --network none {' '.join(options)} {NAME} rtud doctor --device {device}"
        )[1]

    # Each piece of advice is taken, and leads to the next.
    dev, rule, group = "-v /dev:/host/dev:ro", "--device-cgroup-rule 'c 188:* rw'", "--group-add 20"
    limits = "--ulimit rtprio=99 --ulimit memlock=-1"
    assert "mount the host's /dev at /host/dev" in doctor()
    assert 'group_add: ["20"]' in doctor(dev)
    assert 'device_cgroup_rules: ["c 188:* rw"]' in doctor(dev, group)
    assert "ulimits: { rtprio: 99, memlock: -1 }" in doctor(dev, group, rule)
    said = doctor(dev, group, rule, limits)
    assert ("No problems found" in said, "may use SCHED_FIFO" in said, "may lose it" in said) == (True, True, False)
    port = guest.run("ls /dev/ttyUSB*").strip()
    assert "may lose it when it is plugged in again" in doctor(f"--device {port}", group, device=port)
