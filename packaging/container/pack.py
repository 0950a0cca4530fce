"""Packs folders as one container image for several architectures: pack.py ARCHIVE VERSION ARCHITECTURE=FOLDER...

The archive is an OCI image layout. Its images have Docker's media types, since podman drops the health check of others.
It also has the list that Docker's classic image store needs, in which each architecture has a tag of its own. This
needs no engine, no registry and no root.
"""

from __future__ import annotations

import gzip
import hashlib
import io
import json
import os
import sys
import tarfile
from datetime import datetime, timezone
from pathlib import Path

PLATFORMS = {
    "amd64": {"architecture": "amd64"},
    "arm64": {"architecture": "arm64"},
    "armv7": {"architecture": "arm", "variant": "v7"},
    "armv6": {"architecture": "arm", "variant": "v6"},
}
# The user and group rtud of the files passwd and group beside this one.
USER = 502
STATE = "var/lib/rtud"
SECOND = 1_000_000_000
SETTINGS = {
    "User": f"{USER}:{USER}",
    "Env": ["PATH=/usr/bin", "container=oci", f"STATE_DIRECTORY=/{STATE}"],
    "Cmd": ["rtud-run"],
    "WorkingDir": "/",
    "Volumes": {f"/{STATE}": {}},
    "Healthcheck": {"Test": ["CMD", "rtud-run", "--health"], "Interval": 30 * SECOND, "Timeout": 10 * SECOND},
}
INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
CONFIG = "application/vnd.docker.container.image.v1+json"
LAYER = "application/vnd.docker.image.rootfs.diff.tar.gzip"
TIME = int(os.environ.get("SOURCE_DATE_EPOCH", "0"))

Descriptor = dict[str, object]


def layer_of(root: Path) -> bytes:
    def normalised(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        # A new volume takes the owner of the folder that it covers.
        entry.uid = entry.gid = USER if entry.name == STATE else 0
        entry.uname, entry.gname, entry.mtime = "", "", TIME
        return entry

    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as layer:
        for path in sorted(root.iterdir()):
            layer.add(path, path.name, filter=normalised)
    return packed.getvalue()


def digest(content: bytes) -> str:
    return "sha256:" + hashlib.sha256(content).hexdigest()


def path_of(blob: Descriptor) -> str:
    return f"blobs/{blob['digest']}".replace(":", "/")


class Layout:
    def __init__(self, archive: tarfile.TarFile) -> None:
        self._archive = archive

    def add_file(self, name: str, content: object) -> None:
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        entry = tarfile.TarInfo(name)
        entry.size, entry.mtime = len(data), TIME
        self._archive.addfile(entry, io.BytesIO(data))

    def add_blob(self, kind: str, data: bytes) -> Descriptor:
        blob: Descriptor = {"mediaType": kind, "digest": digest(data), "size": len(data)}
        self.add_file(path_of(blob), data)
        return blob

    def add_document(self, kind: str, fields: dict[str, object]) -> Descriptor:
        return self.add_blob(kind, json.dumps({"schemaVersion": 2, "mediaType": kind, **fields}).encode())


def pack(layout: Layout, version: str, roots: dict[str, Path]) -> None:
    name, manifests, for_docker = f"localhost/rtud:{version}", [], []
    created = datetime.fromtimestamp(TIME, timezone.utc).isoformat()
    labels = {"org.opencontainers.image.title": "rtud", "org.opencontainers.image.version": version}
    for architecture, root in roots.items():
        platform, files = {"os": "linux", **PLATFORMS[architecture]}, layer_of(root)
        layer = layout.add_blob(LAYER, gzip.compress(files, mtime=0))
        description: dict[str, object] = {
            **platform,
            "created": created,
            "config": {**SETTINGS, "Labels": labels},
            "rootfs": {"type": "layers", "diff_ids": [digest(files)]},
            "history": [{"created": created, "created_by": "scripts/build-release"}],
        }
        config = layout.add_blob(CONFIG, json.dumps(description).encode())
        manifest = layout.add_document(MANIFEST, {"config": config, "layers": [layer]})
        manifests.append({**manifest, "platform": platform})
        tags = [f"{name}-{architecture}"]
        for_docker.append({"Config": path_of(config), "Layers": [path_of(layer)], "RepoTags": tags})
    names = {"org.opencontainers.image.ref.name": name, "io.containerd.image.name": name}
    index = {**layout.add_document(INDEX, {"manifests": manifests}), "annotations": names}
    layout.add_file("index.json", {"schemaVersion": 2, "manifests": [index]})
    layout.add_file("oci-layout", {"imageLayoutVersion": "1.0.0"})
    layout.add_file("manifest.json", for_docker)


def main(archive: str, version: str, *pairs: str) -> None:
    roots = {architecture: Path(root) for architecture, _, root in (pair.partition("=") for pair in pairs)}
    with tarfile.open(archive, "w") as output:
        pack(Layout(output), version, roots)


if __name__ == "__main__":
    main(*sys.argv[1:])
