"""The bridge against Home Assistant's own websocket and MQTT code. scripts/test-home-assistant runs this."""

import signal
from contextlib import closing

import pytest
from bridge_rig import METER, Bridge

from rig import ROOT, Service, eventually, floats

PLANT = """
[[slave]]
id = 1
point = [
    { name = "power", table = "input", address = 0, type = "u16", unit = "W", max_age = "400ms" },
    { name = "voltage", table = "input", address = 1, type = "u16", unit = "V", max_age = "400ms" },
    { name = "limit", table = "holding", address = 0, type = "u16", unit = "W", scale = 10, max = 9000 },
    { name = "label", table = "holding", address = 1, type = "string", length = 8 },
    { name = "run", table = "coil", address = 0, type = "bool" },
]
"""
ENTITIES = '[[source]]\nentities = { power = "sensor.p", voltage = "sensor.v", limit = "number.limit" }\n'


@pytest.fixture
def service(tmp_path):
    with closing(Service(tmp_path)) as service:
        yield service


@pytest.fixture
def bridge(service, tmp_path):
    with closing(Bridge(tmp_path, service.env)) as bridge:
        yield bridge


def await_inputs(service, *wanted):
    """`None` stands for an exception."""

    def inputs():
        replies = [service.master.read_input_registers(address, device_id=1) for address in range(len(wanted))]
        return tuple(None if reply.isError() else reply.registers[0] for reply in replies)

    eventually(lambda: inputs() == wanted, f"the master gets {wanted}")


def test_the_example_feeds_a_meter_in_its_own_unit(home, service, bridge, tmp_path):
    service.start_tcp(METER)
    (tmp_path / "home-assistant.token").write_text(home.token + "\n")
    config = (ROOT / "examples/bridge/home-assistant.toml").read_text()
    config = config.replace("http://homeassistant.example:8123", home.url)
    assert ".example" not in config
    assert "has no state for sensor.grid_power" in bridge.check(config, "--once")[1]
    home.set("sensor.grid_power", "-1.52", "kW")
    assert "would set power = -1520" in bridge.check(config, "--once")[1]
    bridge.start(config)
    eventually(lambda: "-1520" in service.command("get", "out.power"), "it is set")
    assert floats(service.master.read_input_registers(52, count=2).registers) == [-1520]
    (tmp_path / "home-assistant.token").write_text("wrong")
    assert "refuses the token" in bridge.check(config, "--once")[1]


def test_a_value_is_fresh_while_the_socket_lives_and_the_entity_is_available(home, service, bridge):
    service.start_tcp(PLANT)
    home.set("sensor.p", "1.5", "kW")
    home.set("sensor.v", "230", "V")
    bridge.start(home.section + ENTITIES)
    await_inputs(service, 1500, 230)
    # The voltage never changes, and outlasts each time that the power goes stale.
    for state, unit in [("unavailable", "kW"), ("unknown", "kW"), ("1.5", "kWh")]:
        home.set("sensor.p", state, unit)
        await_inputs(service, None, 230)
        home.set("sensor.p", "2", "W")
        await_inputs(service, 2, 230)
    home.set("sensor.p", "2", "kW")
    await_inputs(service, 2000, 230)
    home.process.send_signal(signal.SIGSTOP)
    await_inputs(service, None, None)
    home.process.send_signal(signal.SIGCONT)
    await_inputs(service, 2000, 230)
    home.ask("states/sensor.p", method="DELETE")
    await_inputs(service, None, 230)


def test_a_restart_of_either_side_does_not_undo_a_write(home, service, bridge):
    def await_limit(wanted):
        eventually(lambda: service.master.read_holding_registers(0).registers == [wanted], f"the limit is {wanted}")

    service.start_tcp(PLANT)
    home.set("number.limit", "500", "W")
    bridge.start(home.section + ENTITIES)
    await_limit(50)
    service.master.write_register(0, 7)
    home.process.terminate()
    home.process.wait()
    home.start().set("number.limit", "500", "W")
    home.set("sensor.p", "1")
    await_inputs(service, 1)
    bridge.close()
    home.set("sensor.p", "2")
    bridge.start(home.section + ENTITIES)
    await_inputs(service, 2)
    assert service.master.read_holding_registers(0).registers == [7]
    home.set("number.limit", "600", "W")
    await_limit(60)


@pytest.mark.parametrize("profile", ["sdm630", "em24"])
def test_a_meter_is_discovered_with_what_the_energy_dashboard_takes(home, broker, service, bridge, profile):
    service.start_tcp(f'[[slave]]\nprofile = "{profile}"\nmax_age = "1h"')
    service.command("set", "power=-1500", "import_energy=12.5", "export_energy=3")
    bridge.start(broker.section + 'publish = "rtud"\ndiscovery = "homeassistant"')
    wanted = {"meter.power": "-1500", "meter.import_energy": "12.5", "meter.export_energy": "3"}
    wanted |= {f"meter.l{phase}_power": "-500" for phase in "123"}
    home.await_states(**wanted)
    assert home.entities().keys() == wanted.keys()
    energy = home.entities()["meter.import_energy"]["attributes"]
    kind = [energy[key] for key in ("device_class", "state_class", "unit_of_measurement")]
    assert kind == ["energy", "total_increasing", "kWh"]
    bridge.close()
    home.await_states(**dict.fromkeys(wanted, "unavailable"))
    assert [line for line in home.log().splitlines() if "mqtt" in line or "sensor" in line] == []


def test_settable_points_are_controls_and_leave_with_their_map(home, broker, service, bridge):
    service.start_tcp(PLANT)
    config = broker.section + 'publish = "rtud"\ndiscovery = "homeassistant"\nsettable = ["l*", "run"]'
    bridge.start(config)
    home.await_states(limit="0", run="off", power="unknown")
    ids = {name: {"entity_id": it["entity_id"]} for name, it in home.entities().items()}
    assert [home.entities()["limit"]["attributes"][key] for key in ("min", "max", "step")] == [0, 9000, 10]
    home.ask("services/number/set_value", ids["limit"] | {"value": 1500})
    home.ask("services/text/set_value", ids["label"] | {"value": "12"})
    home.ask("services/switch/turn_on", ids["run"])
    home.await_states(limit="1500", label="12", run="on")
    assert service.master.read_holding_registers(0, count=2).registers == [150, 0x3132]
    service.master.write_coil(0, False)
    home.await_states(run="off")
    bridge.close()
    service.stop()
    service.start_tcp('[[slave]]\nid = 2\npoint = [{ name = "new", table = "input", address = 0, type = "u16" }]')
    bridge.start(config)
    eventually(lambda: home.entities().keys() == {"new"}, "only the new map's entity is left")
    assert [line for line in home.log().splitlines() if "mqtt" in line] == []
