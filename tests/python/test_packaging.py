"""What a release needs, as far as that can be tried without building one. tests/packages has the rest."""

import os
import re
import subprocess

import pytest
import yaml

from rig import ROOT, built, run

VERSION = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]
APP = yaml.safe_load((ROOT / "config.yaml").read_text())


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir())


def refusal(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode != 0
    return done.stderr


@pytest.fixture
def archive(tmp_path):
    programs, folder = tmp_path / "programs", tmp_path / "archive"
    programs.mkdir()
    for name in ["rtud", "rtud-bridge", "rtud-run"]:
        (programs / name).write_text(name)
    run("sh", "-ec", '. scripts/lib/files.sh; make_installable "$@"', "-", folder, programs, cwd=ROOT)
    return folder


@pytest.fixture
def root(tmp_path):
    (tmp_path / "a root").mkdir()
    return tmp_path / "a root"


@pytest.mark.parametrize(
    ("prefix", "units"), [("usr/local", "usr/local/lib"), ("usr", "usr/lib"), ("opt/rtud", "etc")], ids=str
)
def test_the_installer_is_undone_by_the_copy_that_it_keeps(archive, root, prefix, units):
    run(archive / "install", "--root", root, "--prefix", f"/{prefix}")
    assert f"ExecStart=/{prefix}/bin/rtud serve" in (root / units / "systemd/system/rtud.service").read_text()
    assert f"/{prefix}/share/doc/rtud/docs/configuration.md" in (root / "etc/rtud/default.toml").read_text()
    assert "rtud-pi-uart0" in run(root / prefix / "bin/rtud-install-overlay", "--list")
    (root / "etc/init.d").mkdir()
    (root / "etc/init.d/rtud").symlink_to(f"/{prefix}/share/rtud/rtud.init")
    (root / "etc/rc2.d").mkdir()
    (root / "etc/rc2.d/S01rtud").symlink_to("../init.d/rtud")
    run(root / prefix / "share/rtud/install", "--root", root, "--undo")
    assert files_in(root) == []
    assert not (root / prefix / "share/doc/rtud").exists()


def test_an_upgrade_drops_old_files_and_nothing_touches_the_users_own(archive, root):
    (archive / "share/rtud/old").write_text("old")
    run(archive / "install", "--root", root)
    (root / "etc/rtud/default.toml").write_text("mine")
    (root / "usr/local/share/rtud/notes").write_text("mine")
    (archive / "share/rtud/old").unlink()
    for name in ["bin/rtud", "share/rtud/default.toml", "share/rtud/bridge.toml"]:
        (archive / name).write_text("new")
    run(archive / "install", "--root", root)
    texts = [(root / it).read_text() for it in ["usr/local/bin/rtud", "etc/rtud/default.toml", "etc/rtud/bridge.toml"]]
    assert texts == ["new", "mine", "new"]
    assert not (root / "usr/local/share/rtud/old").exists()
    assert "/etc/rtud are kept" in run(archive / "install", "--root", root, "--undo")
    assert files_in(root) == ["etc/rtud/default.toml", "usr/local/share/rtud/notes"]


def test_an_upgrade_stays_under_its_prefix(archive, root):
    run(archive / "install", "--root", root, "--prefix", "/opt/rtud")
    before = files_in(root)
    (archive / "bin/rtud").write_text("new")
    assert "installed under /opt/rtud" in refusal(archive / "install", "--root", root, "--prefix", "/usr")
    run(archive / "install", "--root", root)
    assert (files_in(root), (root / "opt/rtud/bin/rtud").read_text()) == (before, "new")


def test_a_kept_copy_undoes_only_its_own_installation(archive, root, tmp_path):
    other = tmp_path / "other"
    assert "a folder that exists" in refusal(archive / "install", "--root", other)
    other.mkdir()
    for folder in (root, other):
        run(archive / "install", "--root", folder)
    assert "give the --root of that" in refusal(root / "usr/local/share/rtud/install", "--root", other, "--undo")
    assert files_in(other) == files_in(root) != []


@pytest.mark.parametrize(
    ("there", "advice"), [("usr/local/bin/rtud", "move it away"), ("var/lib/dpkg/info/rtud.list", "apt purge rtud")]
)
def test_the_installer_changes_nothing_beside_another_installation(archive, root, there, advice):
    (root / there).parent.mkdir(parents=True)
    (root / there).touch()
    assert advice in refusal(archive / "install", "--root", root)
    assert files_in(root) == [there]


def test_the_app_the_example_and_the_manual_have_this_version_and_the_app_every_meter():
    assert APP["version"] == VERSION
    manual = "".join((ROOT / name).read_text() for name in ["README.md", "docs/installing.md", "docs/containers.md"])
    assert set(re.findall(r"rtud[-_:](\d+\.\d+\.\d+)", manual)) == {VERSION}
    services = yaml.safe_load((ROOT / "examples/container/compose.yaml").read_text())["services"]
    assert {service["image"] for service in services.values()} == {f"localhost/rtud:{VERSION}"}
    meters = [line.split()[0] for line in run(built("RTUD", "target/debug/rtud"), "profiles").splitlines()[1:]]
    assert APP["schema"]["profile"] == f"list({'|'.join(meters)})"
    described = yaml.safe_load((ROOT / "translations/en.yaml").read_text())["configuration"]
    assert described.keys() == APP["schema"].keys()
    assert [key for key in described if f"`{key}`" not in (ROOT / "DOCS.md").read_text()] == []


def test_the_supervisor_would_find_no_second_app():
    found = []
    for folder, below, names in os.walk(ROOT):
        below[:] = [name for name in below if name != "target" and not name.startswith(".")]
        found += [f"{folder}/{name}" for name in names if re.fullmatch(r"config\.(.*\.)?(json|ya?ml)", name)]
    assert found == [f"{ROOT}/config.yaml"]


def test_a_release_is_published_only_under_its_versions_tag_and_with_its_notes(tmp_path):
    for name in ["Cargo.toml", "CHANGELOG.md", "scripts/publish-release", "scripts/lib"]:
        run("cp", "-R", "--parents", name, tmp_path, cwd=ROOT)
    stubs = {"scripts/build-release": "mkdir -p target/dist && touch target/dist/built", "gh": 'printf "%s\\n" "$@"'}
    for name, text in stubs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    script, env = tmp_path / "scripts/publish-release", {"PATH": f"{tmp_path}:/usr/bin:/bin"}
    assert subprocess.run([script, "v0.0.1"], env=env, capture_output=True).returncode == 2
    asked = run(script, f"v{VERSION}", env=env).splitlines()
    assert (asked[:3], asked[-1]) == (["release", "create", f"v{VERSION}"], f"{tmp_path}/target/dist/built")
    section = (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1].splitlines()
    assert "\n".join(asked[asked.index("--notes") + 1 : -1]).strip() == "\n".join(section[1:]).strip()
