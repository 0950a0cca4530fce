"""Each way to install rtud on this machine gives a program that runs its demo away from the checkout."""

import os
import re
import subprocess

import pytest
from places import ROOT, find
from release import DIST, VERSION, package, unpack


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def assert_demo_runs(program, folder):
    assert "reply: voltage" in run(program, "demo", "--seconds", "1", cwd=folder)


def test_the_release_is_whole():
    checked = run("sha256sum", "--check", "SHA256SUMS", cwd=DIST).replace(": OK", "").split()
    assert sorted([*checked, "SHA256SUMS"]) == sorted(os.listdir(DIST))
    kinds = [name.rpartition(".")[2] for name in checked if VERSION in name]
    assert sorted(kinds) == ["deb"] * 3 + ["gz"] * 4 + ["tar"] + ["whl"] * 4


@pytest.mark.parametrize("architecture", ["amd64", "arm64", "armhf"])
def test_a_package_asks_no_more_of_glibc_than_debian_10_has(architecture, tmp_path):
    run("dpkg-deb", "--extract", package(architecture), tmp_path)
    for path in [tmp_path / "usr/bin/rtud", tmp_path / "usr/bin/rtud-bridge", find(tmp_path, "**/librtud.so.0")]:
        assert max(map(int, re.findall(r"GLIBC_2\.(\d+)", run("readelf", "--version-info", path)))) <= 28


@pytest.mark.parametrize(("port", "processor"), [("arm64", "arm64"), ("armhf", "armv7")])
def test_the_programs_load_with_the_16_kb_pages_of_a_pi_5(port, processor, tmp_path):
    run("dpkg-deb", "--extract", package(port), tmp_path)
    unpack(processor, tmp_path)
    programs = [path for path in tmp_path.rglob("*") if path.is_file() and path.read_bytes().startswith(b"\x7fELF")]
    assert {path.name for path in programs} >= {"rtud", "rtud-bridge", "rtud-run", "librtud.so.0"}
    for path in programs:
        alignments = re.findall(r"LOAD.* (0x\w+)$", run("readelf", "--segments", "--wide", path), re.MULTILINE)
        assert min(int(it, 16) for it in alignments) >= 16384, path


def test_the_package_has_its_dependencies_manuals_and_library(tmp_path):
    ours = package(run("dpkg", "--print-architecture").strip())
    assert "Inst rtud" in run("apt-get", "--simulate", "--reinstall", "install", ours)
    run("dpkg-deb", "--extract", ours, tmp_path)
    usr = tmp_path / "usr"
    assert_demo_runs(usr / "bin/rtud", tmp_path)
    assert "turnaround" in run("zcat", usr / "share/man/man1/rtud-serve.1.gz")
    assert "rtud-bridge" in run(usr / "bin/rtud-bridge", "--version")
    assert "once" in run("zcat", usr / "share/man/man1/rtud-bridge-check.1.gz")
    assert "CAP_NET_BIND_SERVICE" in (usr / "share/rtud/tcp.conf").read_text()
    for completions in ["bash-completion/completions/rtud", "zsh/vendor-completions/_rtud", "fish/*/rtud.fish"]:
        assert "turnaround" in find(usr / "share", completions).read_text()
    sysroot = {"PKG_CONFIG_SYSROOT_DIR": tmp_path, "PKG_CONFIG_LIBDIR": find(usr, "lib/*/pkgconfig")}
    flags = run("pkg-config", "--cflags", "--libs", "rtud", env={**os.environ, **sysroot}).split()
    run("cc", usr / "share/doc/rtud/examples/publisher/publish.c", *flags, "-o", tmp_path / "publish")


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", [["--path", ROOT], ["--git", ROOT.as_uri(), "rtud"]], ids=["path", "git"])
def test_cargo_install(source, tmp_path):
    # In a shared build folder, cargo would take the checkout's build for the clone's.
    elsewhere = ["--target-dir", tmp_path / "target"] if "--git" in source else []
    run("cargo", "install", "--locked", "--root", tmp_path, *elsewhere, *source)
    assert_demo_runs(tmp_path / "bin/rtud", tmp_path)


@pytest.mark.timeout(2400)
def test_one_command_builds_and_installs_on_a_machine_without_rust(tmp_path):
    bare = {**os.environ, "PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    run(ROOT / "scripts/install", "--root", ".", cwd=tmp_path, env=bare)
    assert_demo_runs(tmp_path / "usr/local/bin/rtud", tmp_path)
    run(ROOT / "scripts/install", "--root", ".", "--undo", cwd=tmp_path, env=bare)
    assert [path for path in tmp_path.rglob("*") if not path.is_dir()] == []
