"""The files in target/dist."""

import re
import subprocess

from places import ROOT, TARGET, find

DIST = TARGET / "dist"
VERSION = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]
IMAGE = DIST / f"rtud-{VERSION}.oci.tar"
# Each with the emulator of the oldest processor that it is for.
EMULATORS = {
    "amd64": ["qemu-x86_64-static", "-cpu", "qemu64"],
    "arm64": ["qemu-aarch64-static", "-cpu", "cortex-a53"],
    "armv7": ["qemu-arm-static", "-cpu", "cortex-a8"],
    "armv6": ["qemu-arm-static", "-cpu", "arm1176"],
}


def archive(architecture):
    return find(DIST, f"rtud-{VERSION}-{architecture}.tar.gz")


def package(architecture):
    return find(DIST, f"rtud_{VERSION}-1_{architecture}.deb")


def unpack(architecture, folder):
    subprocess.run(["tar", "-xzf", archive(architecture), "-C", folder], check=True)
    return folder / f"rtud-{VERSION}-{architecture}"
