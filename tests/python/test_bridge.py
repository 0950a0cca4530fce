"""rtud-bridge between the running service, mosquitto and an HTTP server."""

import json
import re
import signal
import ssl

import pytest
from bridge_rig import METER, SLAVE, make_certificates, polled, publish_until

import rtud
from rig import ROOT, eventually, run

METER_TOPIC = '[[source]]\ntopic = "meter/+"\nset = { power = "/p", energy = { from = "/e", scale = 0.001 } }\n'
ODD_TOPIC = 'rtud/17/<b>a%2F%2B%23"ü<%2Fb>'


@pytest.fixture
def service(idle_service):
    return idle_service.start_tcp(SLAVE)


def test_it_waits_for_the_service_and_the_broker_and_outlasts_both(idle_service, broker, bridge):
    bridge.start(broker.section + METER_TOPIC).await_log("the service: ")
    service = idle_service.start_tcp(SLAVE)
    bridge.await_log("no connection to")
    image = rtud.Image.open(service.name)
    publish_until(broker.start().client(), "meter/a", '{"p": "-1.5", "e": 2500}', lambda: image.get("power"))
    assert image.get_all("power", "energy") == [-1.5, 2.5]
    broker.kill()
    service.stop(signal.SIGKILL)
    service.start_tcp(SLAVE.replace("address = 4", "address = 9"))
    publish_until(broker.start().client(), "meter/a", '{"p": 7, "e": 0}', lambda: image.get("power") == 7)


def test_a_retained_message_refreshes_no_point_with_a_max_age(image, broker, bridge):
    broker.start().client().publish("meter/a", '{"p": 5, "e": 1000}', qos=1, retain=True).wait_for_publish()
    bridge.start(broker.section + METER_TOPIC)
    eventually(lambda: image.get("energy") == 1, "the other point is set")
    assert image.readings("power")[0].age is None


def test_an_oversized_retained_message_holds_up_no_other_topic(image, broker, bridge):
    client = broker.start().client()
    client.publish("meter/a", " " * 2_000_000, qos=1, retain=True).wait_for_publish()
    bridge.start(broker.section + METER_TOPIC + '[[source]]\ntopic = "plain"\nset = { other = "" }')
    bridge.await_log("larger than 256 KiB")
    publish_until(client, "plain", "-3", lambda: image.get("other") == -3)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ("unavailable", '"unavailable"'),
        ('{"p": 1, "e": null}', '/e is "null"'),
        ("<html>Log in</html>", "HTML"),
        ('{"p": 1}', "has no /e"),
        ('{"p": 1, "e": -1}', "does not fit"),
        pytest.param('{"p": 1, "e": 1}' + " " * 300_000, "larger than", id="oversized"),
        (500, "500 Internal Server Error"),
        (302, "redirects"),
        (None, "no complete answer"),
    ],
)
def test_a_bad_reply_sets_nothing_and_is_logged_once(image, device, bridge, reply, cause):
    device.start().replies = {"/bad": reply, "/good": "5"}
    timeout = 'timeout = "200ms"' if reply is None else ""
    bridge.start(polled(device, "/bad", 'power = "/p", energy = "/e"', timeout) + polled(device, "/good", 'other = ""'))
    bridge.await_log(cause)
    device.await_polls("/bad", 3)
    eventually(lambda: image.get("other") == 5, "the other source is used")
    assert [reading.age for reading in image.readings("power", "energy")] == [None, None]
    assert bridge.log().count(cause) == 1


def test_a_dead_server_leaves_its_value_to_age_and_is_used_again_when_back(image, device, bridge):
    device.start().replies = {"/": "5"}
    bridge.start(polled(device, "/", "power = { offset = 0.5 }"))
    eventually(lambda: image.get("power") == 5.5, "it is set")
    device.kill()
    bridge.await_log("refused")
    eventually(lambda: image.readings("power")[0].age > 0.3, "it ages")
    device.start().replies = {"/": "6"}
    eventually(lambda: image.get("power") == 6.5, "it is set again")


def test_writes_values_discovery_and_the_last_will_are_published(service, image, broker, bridge):
    client = broker.start().client("#")
    bridge.start(broker.section + 'publish = "rtud"\npublish_every = "50ms"\ndiscovery = "homeassistant"')
    eventually(lambda: client.latest.get(ODD_TOPIC) == "<img src=x>", "the map is published")
    assert (client.latest["rtud/status"], client.latest["rtud/17/power"]) == ("online", "unavailable")
    power = json.loads(client.latest["homeassistant/sensor/rtud_17/power/config"])
    assert (power["device_class"], power["unit_of_measurement"], power["state_topic"]) == (
        "power",
        "W",
        "rtud/17/power",
    )
    assert all(
        re.fullmatch(r"[\w/-]+", topic, re.ASCII) for topic in client.latest if topic.startswith("homeassistant")
    )
    image.set("power", 1.5)
    eventually(lambda: client.latest["rtud/17/power"] == "1.5", "a change is published")
    service.stop()
    eventually(lambda: client.latest["rtud/status"] == "offline", "the service is missed")
    service.start_tcp(SLAVE.replace('"other"', '"renamed"'))
    eventually(lambda: client.latest["homeassistant/sensor/rtud_17/other/config"] == "", "the old point is withdrawn")
    broker.kill()
    client = broker.start().client("#")
    eventually(lambda: client.latest.get("rtud/17/renamed") == "0", "a new broker gets everything")
    bridge.close()
    eventually(lambda: client.latest["rtud/status"] == "offline", "the will is published")


def test_each_write_is_published_without_waiting_for_a_round(service, broker, bridge):
    client = broker.start().client("rtud/#")
    bridge.start(broker.section + 'publish = "rtud"\npublish_every = "1h"')
    eventually(lambda: ODD_TOPIC in client.latest, "the first round is over")
    for address, value in [(0, 5), (0, 5), (0, 6), (100, 9)]:
        service.master.write_register(address, value, device_id=17)
    eventually(lambda: client.latest.get("rtud/17/holding:100") == "9", "the last write is published")
    assert [payload for topic, payload in client.heard if topic == "rtud/17/limit"] == ["0", "5", "5", "6"]


def test_a_round_publishes_at_most_1000_values_and_a_write_does_not_wait_for_the_rest(idle_service, broker, bridge):
    points = (f'{{ name = "p{at}", table = "holding", address = {at}, type = "u16" }},' for at in range(3000))
    service = idle_service.start_tcp("[[slave]]\nid = 17\npoint = [\n" + "\n".join(points) + "]")
    client = broker.start().client("rtud/17/+")
    bridge.start(broker.section + 'publish = "rtud"\npublish_every = "1h"')
    eventually(lambda: len(client.latest) > 500, "the round is under way")
    for value in (1, 2):
        service.master.write_register(2999, value, device_id=17)
        eventually(lambda value=value: client.latest.get("rtud/17/p2999") == str(value), "the write is published")
    assert len(client.latest) <= 1001


@pytest.fixture
def certificate(tmp_path):
    return make_certificates(tmp_path)


def test_https_is_verified_and_the_token_is_never_shown(service, device, bridge, certificate):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*certificate)
    device.start(tls).replies = {"/": '{"p": 3, "echo": "s3cret"}'}
    bridge.env["TOKEN"] = "s3cret"
    config = polled(device, "/?key=s3cret", 'power = "/p"', 'token = { env = "TOKEN" }').replace("http:", "https:")
    status, refused = bridge.check(config + 'ca_file = "stranger.pem"', "--once")
    assert (status, "certificate" in refused, device.requests) == (2, True, [])
    status, accepted = bridge.check(config + 'ca_file = "ca.pem"', "--once")
    assert (status, "would set power = 3" in accepted, device.requests) == (0, True, [("/", "Bearer s3cret")])
    assert "s3cret" not in refused + accepted


def test_mqtts_is_verified_and_logs_in(service, tmp_path, broker, bridge, certificate):
    run("mosquitto_passwd", "-b", "-c", tmp_path / "users", "meter", "s3cret")
    broker.start(f"certfile {certificate[0]}\nkeyfile {certificate[1]}\npassword_file {tmp_path}/users")
    login = broker.section.replace("mqtt:", "mqtts:") + 'username = "meter"\npassword = { file = "password" }\n'
    for password, authority, cause in [("s3cret", "stranger", "certificate"), ("s3cre", "ca", "refuses the login")]:
        (tmp_path / "password").write_text(password + "\n")
        status, text = bridge.check(f'{login}ca_file = "{authority}.pem"\n{METER_TOPIC}', "--once")
        assert (status, cause in text, "s3cre" in text) == (2, True, False), text
    (tmp_path / "password").write_text("s3cret\n")
    assert "no message within" in bridge.check(f'{login}ca_file = "ca.pem"\n{METER_TOPIC}', "--once", "--wait", "1")[1]
    client = broker.client(login=("meter", "s3cret"), ca_file=tmp_path / "ca.pem")
    client.publish("meter/a", '{"p": 1, "e": 4000}', qos=1, retain=True).wait_for_publish()
    bridge.start(f'{login}ca_file = "ca.pem"\n{METER_TOPIC}')
    eventually(lambda: rtud.Image.open(service.name).get("energy") == 4, "a message arrives")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("power =", "powr =", "power"),
        ('"/p"', '"ENERGY.Power"', '"/ENERGY/Power"'),
        ("scale", "scal", "bridge.toml:5: unknown field `scal`"),
        ("meter/+", "a/#/b", "not an MQTT topic"),
        ("[[source]]", 'publish = "rtud"\n[[source]]\ntopic = "#"\nset = { other = "" }\n[[source]]', "old values"),
        ("[[source]]", 'password = "s3cret"\n[[source]]', "{ env ="),
        ("[[source]]", 'publish = "rtud"\nsettable = ["limt"]\n[[source]]', '`settable` has "limt"'),
        ("[[source]]", 'points = ["*"]\n[[source]]', "need `publish`"),
        ("set =", 'alive = { is = "Online" }\nset =', "`alive` needs the `topic`"),
        ("set =", 'valid = { from = "/ok" }\nset =', "either `is` or `not`"),
        ("set =", 'valid = { form = "/ok", is = 1 }\nset =', "unknown field `form`"),
        ("set =", 'fingerprint = "ab:cd"\nset =', "64 hexadecimal digits"),
        ("set =", 'headers = { A = "b" }\nset =', "go with a `url`"),
        ("[[source]]", '[[source]]\nentities = { power = "sensor.a" }\n[[source]]', "[home_assistant]"),
        ("mqtt://", "mqtt://me:s3cret@", "`password`"),
    ],
)
def test_check_names_what_is_wrong(service, broker, bridge, old, new, cause):
    status, text = bridge.check((broker.section + METER_TOPIC).replace(old, new))
    assert (status, cause in text, "s3cret" in text) == (2, True, False), text


def test_the_packaged_configuration_does_nothing_and_its_commented_keys_are_right(service, tmp_path, bridge):
    text = (ROOT / "etc/bridge.toml").read_text()
    assert "nothing to do" in bridge.check(text)[1]
    for name in ("mqtt.password", "home-assistant.token"):
        (tmp_path / name).write_text("word")
    uncommented = re.sub(r"(?m)^#(?! )", "", text)
    assert bridge.check(uncommented, "--image", service.name)[0] == 0


def test_the_examples_in_the_manual_load(idle_service, tmp_path, bridge):
    idle_service.start_tcp(METER)
    (tmp_path / "home-assistant.token").write_text("word")
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/bridge.md").read_text(), re.DOTALL)
    assert {bridge.check(example)[0] for example in examples} == {0}
