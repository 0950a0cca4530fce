"""The app, as its user meets it. scripts/test-app builds it and runs this."""

import http.client
import os
import shutil
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException
from supervisor import ADDRESS, APP_ADDRESS, Supervisor

from rig import PATIENCE, ROOT, Line, eventually, floats

ENTITY = "sensor.grid_power"
POWER, IMPORT_ENERGY, BUS_ADDRESS = 52, 72, 20


@pytest.fixture
def supervisor(tmp_path, home):
    with closing(Supervisor(tmp_path, home)) as supervisor:
        yield supervisor


@pytest.fixture
def line():
    with closing(Line()) as line:
        line.device = os.ttyname(line.slave_end)
        with ModbusSerialClient(os.ttyname(line.master_end), baudrate=9600, timeout=0.5, retries=0) as line.master:
            yield line


def reading(master, address=POWER, slave=1):
    """`None` stands for silence."""
    try:
        master.connect()
        return floats(master.read_input_registers(address, count=2, device_id=slave).registers)[0]
    except (ModbusException, OSError):
        return None


def await_reading(master, wanted, **where):
    eventually(lambda: reading(master, **where) == wanted, f"the master gets {wanted}")


def test_a_port_a_profile_and_an_entity_make_a_meter(home, supervisor, line):
    home.set(ENTITY, "-1.52", "kW")
    supervisor.start(device=line.device, profile="sdm630", power=ENTITY)
    await_reading(line.master, -1520)
    home.set(ENTITY, "unavailable")
    await_reading(line.master, None)
    home.set(ENTITY, "300", "W")
    await_reading(line.master, 300)

    home.process.kill()
    home.process.wait()
    await_reading(line.master, None)
    home.start().set(ENTITY, "400", "W")
    await_reading(line.master, 400)
    assert supervisor.stop() == 0
    assert (supervisor.data / "default.state").exists()

    supervisor.start(device=line.device, power=ENTITY, export_is_positive=True, slave=2, baud=19200, stop_bits=2)
    await_reading(line.master, -400, slave=2)
    assert "19200 8N2" in supervisor.log()


def test_the_page_comes_through_ingress_alone_and_advises_on_the_options(home, supervisor, line):
    home.set(ENTITY, "1234", "W")
    supervisor.start(device=line.device, power=ENTITY)
    eventually(lambda: "the page is at" in supervisor.log() and "serving" in supervisor.log(), "it runs")
    with closing(http.client.HTTPConnection(urlsplit(supervisor.app_url).netloc, timeout=PATIENCE)) as neighbour:
        neighbour.request("GET", "/api/points", headers={"X-Forwarded-For": ADDRESS})
        assert neighbour.getresponse().status == 403

    with sync_playwright() as playwright:
        rule = f"--host-resolver-rules=MAP home.test {ADDRESS}"
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[rule]).new_page()
        page.goto("http://home.test/panel")
        body = page.frame_locator("iframe").locator("body")
        expect(body).to_contain_text("1234", timeout=PATIENCE * 1000)

        def is_advised():
            reading(line.master, slave=2)
            return "set `slave` to 2 in the app's configuration" in body.inner_text().replace("slave to", "`slave` to")

        eventually(is_advised, "the page names the option")


def test_a_meter_over_tcp_opens_no_port(home, supervisor, line):
    home.set(ENTITY, "77", "W")
    supervisor.start(device=line.device, power=ENTITY, tcp=True)
    with closing(ModbusTcpClient(APP_ADDRESS, port=502, timeout=0.5, retries=0)) as master:
        await_reading(master, 77)
    assert reading(line.master) is None


@pytest.mark.parametrize(
    ("state", "unit", "cause"),
    [("1.5", None, "comes without a unit"), ("on", None, "is not a number"), ("15", "kWh", "comes in kWh")],
)
def test_an_entity_that_is_no_power_gives_silence(home, supervisor, line, state, unit, cause):
    home.set(ENTITY, state, unit)
    supervisor.start(device=line.device, power=ENTITY)
    eventually(lambda: cause in supervisor.log(), "it logs the cause")
    assert reading(line.master) is None


def test_the_option_replaces_an_id_that_the_master_has_written(home, supervisor, line):
    home.set(ENTITY, "5", "W")
    supervisor.start(device=line.device, power=ENTITY)
    await_reading(line.master, 5)
    line.master.write_registers(BUS_ADDRESS, line.master.convert_to_registers(7.0, line.master.DATATYPE.FLOAT32))
    await_reading(line.master, 5, slave=7)
    assert supervisor.stop() == 0
    supervisor.start(device=line.device, power=ENTITY, slave=2)
    await_reading(line.master, 5, slave=2)


def test_a_wrong_bridge_file_stops_it_with_the_cause(supervisor, line):
    (supervisor.config / "bridge.toml").write_text("sorce = 1")
    supervisor.start(device=line.device)
    assert supervisor.wait() == 2
    assert "sorce" in supervisor.log()


def test_without_an_entity_it_says_which_option_to_set(supervisor, line):
    supervisor.start(device=line.device)
    assert supervisor.wait() == 2
    assert "set `power` in the app's configuration" in supervisor.log()


def test_the_files_in_its_manual_take_the_place_of_the_options(home, supervisor, line):
    service, bridge = (text.partition("```")[0] for text in (ROOT / "DOCS.md").read_text().split("```toml\n")[1:])
    (supervisor.config / "default.toml").write_text(service.replace("/dev/serial/by-id/usb-YOUR-ADAPTER", line.device))
    home.set(ENTITY, "5", "W")
    supervisor.start(device=line.device, profile="em24", power=ENTITY)
    await_reading(line.master, 5, slave=2)
    assert supervisor.stop() == 0

    (supervisor.config / "bridge.toml").write_text(bridge)
    for phase in (1, 2, 3):
        home.set(f"sensor.grid_power_l{phase}", str(100 * phase), "W")
    home.set("sensor.grid_import", "4321", "kWh")
    supervisor.start(device=line.device, profile="em24", power=ENTITY)
    await_reading(line.master, 600, slave=2)
    await_reading(line.master, 4321, slave=2, address=IMPORT_ENERGY)
