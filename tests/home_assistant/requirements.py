"""Prints what the components of instance.py require. Home Assistant would install it as it starts."""

import json
from pathlib import Path

import homeassistant
from homeassistant.const import MAJOR_VERSION

root = Path(homeassistant.__file__).parent
print("--constraint", root / "package_constraints.txt")
if MAJOR_VERSION < 2025:
    # It sets no upper limit, and cannot import a later one.
    print("josepy<2")
waiting, seen = ["api", "websocket_api", "mqtt"], set()
while waiting:
    seen.add(name := waiting.pop())
    manifest = json.loads((root / "components" / name / "manifest.json").read_text())
    print(*manifest.get("requirements", []), sep="\n")
    # A component imports these too, though they are not started.
    waiting += {*manifest.get("dependencies", []), *manifest.get("after_dependencies", [])} - seen
