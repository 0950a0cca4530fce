"""Each wheel installs without Rust, and publishes a value."""

import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from places import TARGET, find
from release import DIST, EMULATORS, unpack

from rig import eventually, run

PUBLISH = "import rtud, sys; rtud.Image.open(sys.argv[1]).set('power', -1500)"
# Debian has no Python for ARMv6 with hardware floats, so that wheel runs on an ARMv7.
WHEELS = {
    "manylinux_2_28_aarch64": ("arm64", "arm64"),
    "manylinux_2_28_armv7l": ("armhf", "armv7"),
    "linux_armv6l": ("armhf", "armv7"),
}
PIP = ["-m", "pip", "install", "--no-index", "--find-links", DIST, "--only-binary", ":all:"]
WITHOUT_RUST = {"PATH": "/usr/bin:/bin"}


@pytest.fixture
def assert_publishes(tmp_path):
    program, name = unpack("amd64", tmp_path) / "bin/rtud", f"pytest-{uuid.uuid4().hex}"
    env = {"RTUD_IMAGE": name, "STATE_DIRECTORY": str(tmp_path)}

    def assert_publishes(*python, **more):
        eventually(lambda: subprocess.run([program, "status"], env=env, capture_output=True).stdout, "it serves")
        run(*python, "-c", PUBLISH, name, cwd=tmp_path, env=WITHOUT_RUST | more)
        assert "-1500" in run(program, "get", "power", env=env)

    with subprocess.Popen([program, "serve", "--profile", "sdm630", "--tcp", "127.0.0.1:0"], env=env) as service:
        yield assert_publishes
        service.terminate()
    for left in Path("/dev/shm").glob(f"*{name}*"):
        left.unlink()


def test_pip_picks_this_machines_wheel(assert_publishes, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/python", *PIP, "rtud", env=WITHOUT_RUST)
    assert_publishes(tmp_path / "venv/bin/python")


@pytest.mark.parametrize("platform", WHEELS)
def test_an_arm_wheel_runs_in_debians_python(assert_publishes, platform, tmp_path):
    (debians, processor), site = WHEELS[platform], tmp_path / "site"
    run(sys.executable, *PIP, "--platform", platform, "--target", site, "rtud", env=WITHOUT_RUST)
    system = TARGET / f"debian/python-{debians}"
    python = [*EMULATORS[processor], "-L", system, find(system, "usr/bin/python3.*[0-9]")]
    assert_publishes(*python, PYTHONPATH=str(site), PYTHONHOME=str(system / "usr"))
    if platform == "linux_armv6l":
        assert "Tag_CPU_arch: v6" in run("readelf", "--arch-specific", find(site, "rtud/*.so"))
