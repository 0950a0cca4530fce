"""Once the repository has a release, the Home Assistant app takes its programs from there."""

import subprocess
from contextlib import closing

import pytest
from bridge_rig import Device
from places import ROOT, TARGET
from release import DIST, VERSION, archive, unpack

from rig import run


@pytest.mark.parametrize("is_damaged", [False, True])
def test_it_is_looked_for_where_the_clone_is_from(is_damaged, tmp_path):
    clone, architecture = tmp_path / "clone", run("dpkg", "--print-architecture").strip()
    (clone / "target").mkdir(parents=True)
    (clone / "target/debian").symlink_to(TARGET / "debian")
    run("cp", "-R", "Cargo.toml", "LICENSE-MIT", "LICENSE-APACHE", "packaging", "scripts", clone, cwd=ROOT)
    with closing(Device().start()) as server:
        folder = f"/someone/rtud/releases/download/v{VERSION}"
        server.replies[f"{folder}/SHA256SUMS"] = (DIST / "SHA256SUMS").read_bytes()
        server.replies[f"{folder}/{archive(architecture).name}"] = (
            archive(architecture).read_bytes() + b"\0" * is_damaged
        )
        run("git", "init", "--quiet", clone)
        run("git", "remote", "add", "origin", f"{server.url}/someone/rtud.git", cwd=clone)
        done = subprocess.run([clone / "packaging/app/make-root", tmp_path / "app"], capture_output=True, text=True)
    if is_damaged:
        assert (done.returncode, "is damaged" in done.stderr, (tmp_path / "app").exists()) == (1, True, False)
    else:
        assert done.returncode == 0, done.stderr
        assert (tmp_path / "app/usr/bin/rtud").read_bytes() == (
            unpack(architecture, tmp_path) / "bin/rtud"
        ).read_bytes()
