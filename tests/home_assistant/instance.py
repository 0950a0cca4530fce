"""Home Assistant with only its APIs and MQTT: instance.py FOLDER PORT BROKER_PORT. It prints a long-lived token."""

import asyncio
import json
import logging
import sys
from datetime import timedelta
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component


def add_broker(folder, port):
    """As its user interface stores it. Later releases migrate that."""
    data = {"broker": "127.0.0.1", "port": port}
    entry = {"entry_id": "mqtt", "version": 1, "domain": "mqtt", "title": "broker", "data": data, "source": "user"}
    (folder / ".storage").mkdir(exist_ok=True)
    store = {"version": 1, "key": "core.config_entries", "data": {"entries": [entry]}}
    (folder / ".storage/core.config_entries").write_text(json.dumps(store))


async def token(hass, folder):
    """The same one after a restart."""
    if not (kept := folder / "token").exists():
        user = await hass.auth.async_create_user("bridge", group_ids=["system-admin"])
        lasting = {"token_type": "long_lived_access_token", "access_token_expiration": timedelta(days=1)}
        refresh = await hass.auth.async_create_refresh_token(user, client_name="bridge", **lasting)
        kept.write_text(hass.auth.async_create_access_token(refresh))
    return kept.read_text()


async def main(folder, port, broker_port):
    add_broker(folder, broker_port)
    (folder / "configuration.yaml").touch()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = {"http": {"server_host": ["127.0.0.1"], "server_port": port}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    for component in ("http", "api", "websocket_api", "mqtt"):
        assert await async_setup_component(hass, component, config), component
    print(await token(hass, folder), flush=True)
    await hass.async_run()


logging.basicConfig(level=logging.WARNING, filename=Path(sys.argv[1]) / "log")
asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
