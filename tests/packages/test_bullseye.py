"""Raspberry Pi OS Bullseye is Debian 11, whose glibc, systemd and libseccomp these tests run under."""

import pytest
from board import REPLY, REQUEST
from release import VERSION, archive, package
from system import CONFIGURATION, INSTALL, PAGE, await_page, boot_system, exchange


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "install",
    [f"{INSTALL} /opt/rtud.deb", f"tar -xf /opt/rtud.tar.gz && rtud-{VERSION}-armv6/install"],
    ids=["package", "archive"],
)
def test_both_units_run_after_one_installation(install, tmp_path):
    files = {"opt/rtud.deb": package("armhf"), "opt/rtud.tar.gz": archive("armv6")}
    with boot_system(tmp_path, "system-bullseye", files) as guest:
        guest.run(f"{install} && udevadm settle && id rtud-bridge")
        guest.write("/etc/rtud/default.toml", CONFIGURATION)
        guest.write("/etc/rtud/bridge.toml", PAGE)
        guest.run("systemctl enable --now rtud rtud-bridge || { journalctl -u rtud; false; }")
        exchange(guest, REQUEST, REPLY)
        assert "SCHED_FIFO priority 49, memory locked" in guest.run("rtud status")
        await_page(guest)
