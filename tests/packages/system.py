"""Boots the files of Debian's arm64 packages under their systemd, in QEMU. ttyAMA0 is on the port "bus"."""

import contextlib
import shutil
import subprocess

from board import SLAVE
from guest import Guest, make_initramfs
from places import HERE, TARGET

CONFIGURATION = '[[line]]\ndevice = "/dev/ttyAMA0"\necho = false\n' + SLAVE.replace(" }]", ", persist = true }]")
PAGE = '[web]\nlisten = "127.0.0.1:8502"\n'
# The guest has the files of Debian's packages, but no record of them.
INSTALL = "dpkg --force-depends --install"
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir /new && mount -t tmpfs -o mode=755,size=80% root /new && cd /new && tar -xf /system.tar && rm /system.tar
for folder in bin sbin lib; do cp -al $folder usr && rm -r $folder && ln -s usr/$folder .; done
cp -a /extra/. . && cp /bin/busybox usr/bin && mkdir -p dev proc sys run tmp var/tmp var/lib/dpkg && chmod 1777 tmp
cp usr/share/base-passwd/passwd.master etc/passwd && cp usr/share/base-passwd/group.master etc/group
echo 'application:x:1000:1000::/:/bin/sh' >>etc/passwd && echo 'application:x:1000:' >>etc/group
touch etc/machine-id etc/os-release var/lib/dpkg/status
exec switch_root /new /lib/systemd/systemd --unit=console.service
"""
CONSOLE = """
[Unit]
Wants=basic.target
After=basic.target
[Service]
ExecStart=/bin/sh /usr/bin/console
Environment=SYSTEMD_PAGER= SYSTEMD_COLORS=0 HOME=/root
StandardInput=tty
TTYPath=/dev/ttyS0
"""


@contextlib.contextmanager
def boot_system(folder, system, files, more_arguments=(), more_ports=()):
    """`files` are by their path in the guest."""
    spared = [f"--exclude=./usr/share/{name}" for name in ("doc", "locale", "man")]
    subprocess.run(["tar", "-cf", folder / "system.tar", *spared, "-C", TARGET / "debian" / system, "."], check=True)
    loop = (HERE / "init").read_text().partition("cd /tmp")
    texts = {
        "init": INIT,
        "extra/etc/systemd/system/console.service": CONSOLE,
        "extra/usr/bin/console": "".join(loop[1:]),
    }
    files = {"system.tar": folder / "system.tar", **{f"extra/{name}": path for name, path in files.items()}}
    for number, (name, text) in enumerate(texts.items()):
        files[name] = folder / str(number)
        files[name].write_text(text)
    initramfs = make_initramfs(folder, files)
    shutil.rmtree(folder / "root")
    (folder / "system.tar").unlink()
    arguments = ["-M", "virt", "-cpu", "cortex-a53", "-m", "4096", "-initrd", initramfs, *more_arguments]
    arguments += ["-serial", "chardev:bus", "-device", "pci-serial,chardev=console"]
    guest = Guest(folder, arguments, "console=ttyS0 systemd.show_status=0", ["bus", "console", *more_ports])
    # Unpacking a system and starting systemd can take minutes under emulation, without a word.
    guest.ports["console"].settimeout(400)
    with guest:
        initramfs.unlink()
        yield guest


def await_page(guest):
    fetch = "busybox wget -q -O - http://127.0.0.1:8502/api/points"
    assert '"answer"' in guest.run(f"for _ in $(seq 60); do {fetch} && break; sleep 1; done; journalctl -u rtud-bridge")


def exchange(guest, request, reply, port="bus"):
    guest.ports[port].sendall(request)
    assert guest.ports[port].makefile("rb").read(len(reply)) == reply
