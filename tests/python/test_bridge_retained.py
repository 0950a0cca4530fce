"""What the broker keeps, in both directions: old setpoints, old commands, old maps and old wills."""

import json
import signal

import pytest
from bridge_rig import METER, SLAVE, publish_until, send

import rtud
from rig import eventually

SETPOINT = '[[source]]\ntopic = "limit"\nset = { limit = "" }\n'
MARKER = '[[source]]\ntopic = "marker"\nset = { other = "" }\n'
PUBLISH = 'publish = "rtud"\npublish_every = "50ms"\ndiscovery = "ha"\n'


@pytest.fixture
def service(idle_service):
    return idle_service.start_tcp(SLAVE)


def await_marker(client, image):
    """A new message comes after the retained ones."""
    marker = image.get("other") + 1
    publish_until(client, "marker", str(marker), lambda: image.get("other") == marker)


def await_online(client):
    eventually(lambda: client.latest.get("rtud/status") == "online", "the bridge is online")


@pytest.mark.parametrize("setter", ["master", "message"])
def test_a_retained_setpoint_replaces_no_newer_one(service, image, broker, bridge, setter):
    client = broker.start().client()
    send(client, "limit", "10", retain=True)
    bridge.start(broker.section + SETPOINT + MARKER)
    eventually(lambda: image.get("limit") == 10, "it fills the new image")
    if setter == "master":
        service.master.write_register(0, 0, device_id=17)
    else:
        publish_until(client, "limit", "0", lambda: image.get("limit") == 0)
    bridge.close()
    bridge.start(broker.section + SETPOINT + MARKER)
    await_marker(client, image)
    assert image.get("limit") == 0
    assert "a retained message does not replace limit" in bridge.log()


def test_a_retained_setpoint_fills_an_image_that_is_made_anew(service, image, broker, bridge):
    send(broker.start().client(), "limit", "10", retain=True)
    bridge.start(broker.section + SETPOINT)
    eventually(lambda: image.get("limit") == 10, "it fills the first image")
    service.stop()
    service.path.unlink()
    service.start_tcp(SLAVE)
    eventually(lambda: rtud.Image.open(service.name).get("limit") == 10, "it fills the second")


def test_a_write_is_an_event_once_and_a_restart_repeats_nothing(service, image, broker, bridge):
    client = broker.start().client("#")
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    for address in (0, 0, 100):
        service.master.write_register(address, 5, device_id=17)
    eventually(lambda: client.latest.get("rtud/17/holding:100") == "5", "the writes are published")
    events = [(topic, payload) for topic, payload in client.heard if topic.endswith("/write")]
    assert events == [("rtud/17/limit/write", "5")] * 2 + [("rtud/17/holding:100/write", "5")]
    bridge.close()
    eventually(lambda: client.latest["rtud/status"] == "offline", "the will is published")
    image.set("other", 3)
    client.heard.clear()
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    assert client.heard[:2] == [("rtud/17/other", "3"), ("rtud/status", "online")]
    assert broker.retained("rtud/+/+/write") == {}


def test_a_write_that_has_waited_too_long_is_published_as_a_value_only(service, broker, bridge):
    client = broker.start().client("#")
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    bridge.pause(10.5, meanwhile=lambda: service.master.write_register(0, 5, device_id=17))
    bridge.await_log("a write to limit has waited over 10s")
    eventually(lambda: client.latest["rtud/17/limit"] == "5", "the value is published")
    assert "rtud/17/limit/write" not in client.latest


@pytest.mark.parametrize("discovery", ['discovery = "ha"', ""])
def test_what_left_the_map_while_the_bridge_was_down_is_withdrawn(service, broker, bridge, discovery):
    client, config = broker.start().client("#"), f'{broker.section}publish = "rtud"\n{discovery}'
    foreign = {
        "rtud/17/theirs": "1",
        "rtud/theirs": "1",
        "rtud/17/status": "online",
        "ha/sensor/other_17/limit/config": "{}",
    }
    for topic, payload in foreign.items():
        send(client, topic, payload, retain=True)
    bridge.start(config)
    await_online(client)
    service.master.write_register(100, 9, device_id=17)
    eventually(lambda: client.latest.get("rtud/17/holding:100") == "9", "the write is published")
    bridge.close()
    eventually(lambda: client.latest["rtud/status"] == "offline", "the will is published")
    service.stop()
    service.start_tcp('[[slave]]\nid = 18\npoint = [{ name = "new", table = "input", address = 0, type = "u16" }]')
    bridge.start(config)
    await_online(client)
    ours = {"rtud/status", "rtud/index-0", "rtud/18/new", *["ha/sensor/rtud_18/new/config"] * bool(discovery)}
    assert broker.retained().keys() == ours | foreign.keys()


def test_an_entity_shows_which_values_a_release_without_an_index_has_left(service, broker, bridge):
    client = broker.start().client("rtud/status")
    send(client, "rtud/5/old", "1", retain=True)
    send(client, "ha/sensor/rtud_5/old/config", '{"state_topic": "rtud/5/old"}', retain=True)
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    assert [topic for topic in broker.retained() if "old" in topic] == []


def test_a_late_will_does_not_leave_it_offline(service, broker, bridge):
    client = broker.start().client("rtud/status")
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    send(client, "rtud/status", "offline", retain=True)
    eventually(lambda: [payload for _, payload in client.heard[-2:]] == ["offline", "online"], "it is corrected")


def test_a_user_who_may_only_write_still_publishes(service, tmp_path, broker, bridge):
    (tmp_path / "acl").write_text("topic read #\nuser bridge\ntopic write rtud/#\n")
    client = broker.start(f"allow_anonymous true\nacl_file {tmp_path}/acl").client("#")
    bridge.start(broker.section + 'username = "bridge"\npublish = "rtud"')
    await_online(client)
    assert client.latest["rtud/17/limit"] == "0"


def announced(broker):
    return {topic.split("/", 1)[1]: json.loads(payload) for topic, payload in broker.retained("ha/#").items()}


def test_a_meter_enables_a_few_entities_and_points_narrows_what_is_published(idle_service, broker, bridge):
    idle_service.start_tcp(METER)
    client = broker.start().client("rtud/status")
    bridge.start(broker.section + PUBLISH)
    await_online(client)
    enabled = {it["name"]: it["state_class"] for it in announced(broker).values() if it.get("enabled_by_default", True)}
    assert enabled == {f"meter.{phase}power": "measurement" for phase in ("", "l1_", "l2_", "l3_")} | {
        f"meter.{way}_energy": "total_increasing" for way in ("import", "export")
    }
    bridge.close()
    eventually(lambda: client.latest["rtud/status"] == "offline", "the will is published")
    bridge.start(broker.section + PUBLISH + 'points = ["meter.*port_energy", "out.voltage"]')
    await_online(client)
    names = {"meter.import_energy", "meter.export_energy", "out.voltage"}
    assert broker.retained("rtud/1/#").keys() == {f"rtud/1/{name}" for name in names}
    assert {it["name"] for it in announced(broker).values() if it.get("enabled_by_default", True)} == names


def test_only_settable_points_are_set_and_only_within_their_limits(idle_service, broker, bridge):
    limits = 'address = 0, type = "u16", unit = "W", scale = 10, min = 100, max = 9000'
    service = idle_service.start_tcp(SLAVE.replace('address = 0, type = "u16"', limits + ", initial = 200"))
    image, client = rtud.Image.open(service.name), broker.start().client("rtud/#")
    image.set("limit", 300)
    send(client, "rtud/17/limit/set", "500", retain=True)
    config = broker.section + PUBLISH.replace("50ms", "1h") + 'settable = "limit"\n'
    bridge.start(config + MARKER)
    await_online(client)
    for name, payload in [("limit", "9010"), ("limit", "3 kWh"), ("energy", "1")]:
        await_marker(client, image)
        send(client, f"rtud/17/{name}/set", payload)
    await_marker(client, image)
    assert image.get_all("limit", "energy") == [300, 0]
    causes = ("outside the range 100 to 9000", "comes in kWh", "`settable`", "does not replace limit")
    assert all(cause in bridge.log() for cause in causes)
    send(client, "rtud/17/limit/set", "1.5 kW")
    eventually(lambda: client.latest["rtud/17/limit"] == "1500", "the new value is published")
    number = announced(broker)["number/rtud_17/limit/config"]
    assert [number[key] for key in ("min", "max", "step", "command_topic")] == [100, 9000, 10, "rtud/17/limit/set"]
    service.stop(signal.SIGKILL)
    eventually(lambda: client.latest["rtud/status"] == "offline", "the service is missed")
