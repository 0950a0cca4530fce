"""The habits of real devices, and the examples that are made for them."""

import itertools
import json
import re
import signal
import socket
import ssl
import subprocess
import time
from contextlib import closing

import pytest
import tomllib
from bridge_rig import (
    METER,
    QUICK_SLAVE,
    await_port,
    await_renewals,
    await_stale,
    fingerprint,
    make_certificates,
    polled,
    publish_until,
    reserve_port,
    send,
)

import rtud
from rig import PATIENCE, ROOT, eventually

CHANGES = '[[source]]\ntopic = "m/#"\nalive = { topic = "m/LWT", is = "Online" }\nset = { power = "" }\n'


@pytest.fixture
def service(idle_service):
    return idle_service.start_tcp(QUICK_SLAVE)


def test_messages_may_carry_one_key_each_and_a_bad_optional_value_takes_no_other_with_it(image, broker, bridge):
    fields = 'power = { from = "/p", optional = true }, other = { from = "/m", optional = true, words = { out = -1 } }'
    client = broker.start().client()
    bridge.start(f'{broker.section}[[source]]\ntopic = "m"\nset = {{ {fields} }}')
    publish_until(client, "m", b'{"p": "1.52 kW", "t": nan, "room": "K\xfcche"}', lambda: image.get("power") == 1520)
    assert image.readings("other")[0].age is None
    publish_until(client, "m", '{"m": "out", "p": null}', lambda: image.get("other") == -1)
    publish_until(client, "m", '{"m": 99999, "p": 7}', lambda: image.get("power") == 7)
    bridge.await_log("99999 does not fit")
    assert image.get("other") == -1


def test_an_entity_that_is_polled_brings_its_unit(image, device, bridge):
    entity = {"state": "1.52", "attributes": {"unit_of_measurement": "kW"}}
    device.start().replies = {"/": lambda: json.dumps(entity)}
    bridge.start(polled(device, "/", 'power = "/state"'))
    assert eventually(lambda: image.get("power"), "it is set") == 1520
    entity["attributes"]["unit_of_measurement"] = "kWh"
    bridge.await_log("comes in kWh, and the point is in W")
    await_stale(image, "power")


def test_a_reading_that_is_not_valid_or_whose_clock_stands_refreshes_nothing(image, device, bridge):
    reading = {"p": 5, "ok": False, "time": 1}
    device.start().replies = {"/": lambda: json.dumps(reading)}
    config = polled(device, "/", 'power = "/p"', 'valid = { from = "/ok", is = true }\nclock = "/time"')
    bridge.start(config).await_log("not valid")
    assert image.readings("power")[0].age is None
    reading["ok"] = True
    eventually(lambda: image.get("power") == 5, "it is set")
    await_stale(image, "power")
    bridge.await_log("its clock has stopped")
    for changes in ({}, {"p": 6, "time": int(time.time()) - 3600}):
        bridge.close()
        reading.update(changes)
        bridge.start(config).await_log("its clock has stopped")
        assert (image.get("power"), image.readings("power")[0].stale) == (5, True)
    reading["time"] += 1
    eventually(lambda: image.get("power") == 6, "a clock that moves counts, however wrong it is")


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ('{"t": 1700000001, "ok": true, "p": 5}', "its clock has stopped"),
        ('{"t": 1700000000, "ok": true, "p": 9}', "its clock has stopped"),
        ('{"ok": false}', "not valid"),
        ('{"t": 1700000002, "p": 9}', "`valid` cannot be tested: the payload has no /ok"),
        ('{"t": 17', "Each value must now come anew"),
    ],
)
def test_alive_does_not_keep_a_value_that_a_later_message_puts_in_doubt(image, broker, bridge, message, cause):
    client, clock = broker.start().client(), itertools.count(1)
    send(client, "m/LWT", "Online", retain=True)
    config = CHANGES.replace('""', '{ from = "/p", optional = true }')
    bridge.start(broker.section + config + 'clock = "/t"\nvalid = { from = "/ok", is = true }')

    def report(time, power):
        send(client, "m/p", json.dumps({"t": time, "ok": True, "p": power}))
        return image.get("power") == power

    eventually(lambda: report(next(clock), 4), "it is set")
    report(1700000001, 5)
    await_renewals(image, "power")
    send(client, "m/p", message)
    bridge.await_log(cause)
    await_stale(image, "power")
    assert image.get("power") == 5


def test_each_value_has_its_own_clock(image, broker, bridge):
    fields = 'power = { from = "/p", optional = true }, other = { from = "/o", optional = true }'
    client = broker.start().client()
    bridge.start(f'{broker.section}[[source]]\ntopic = "m"\nclock = "/t"\nset = {{ {fields} }}')
    publish_until(client, "m", '{"t": 1, "p": 1}', lambda: image.get("power") == 1)
    for message in ('{"t": 2, "p": 2}', '{"t": 2, "o": 2}', '{"t": 3, "o": 3}', '{"t": 2, "p": 9}', '{"t": 4, "o": 4}'):
        send(client, "m", message)
    eventually(lambda: image.get("other") == 4, "the last message counts")
    assert image.get("power") == 2
    send(client, "m", '{"t": 4, "p": 4}')
    eventually(lambda: image.get("power") == 4, "a clock that another value has had counts")


def test_an_unchanged_value_leaves_the_masters_write_for_its_max_age(idle_service, broker, bridge):
    points = QUICK_SLAVE.replace('address = 0, type = "u16"', 'address = 0, type = "u16", max_age = "1h"')
    service, client = idle_service.start_tcp(points), broker.start().client()
    image = rtud.Image.open(service.name)
    send(client, "m/LWT", "Online", retain=True)
    bridge.start(broker.section + CHANGES.replace('power = ""', 'power = "", limit = ""'))
    publish_until(client, "m/p", "10", lambda: image.get("limit") == 10)
    await_renewals(image, "limit")
    service.master.write_register(0, 55, device_id=17)
    bridge.await_log("a value that has not changed does not replace limit")
    await_renewals(image, "power")
    assert image.get("limit") == 55


def test_a_value_stays_fresh_only_while_its_device_and_the_broker_are_there(image, broker, bridge):
    client = broker.start().client()
    send(client, "m/LWT", "Online", retain=True)
    send(client, "m/p", "4", retain=True)
    bridge.start(broker.section + CHANGES).await_log("a retained message does not set")
    assert image.readings("power")[0].age is None
    send(client, "m/p", "5")
    eventually(lambda: image.get("power") == 5, "it is set")
    await_renewals(image, "power")
    broker.send_signal(signal.SIGSTOP)
    await_stale(image, "power")
    assert "no connection" not in bridge.log()
    broker.send_signal(signal.SIGCONT)
    await_renewals(image, "power")
    send(client, "m/LWT", "Offline", retain=True)
    bridge.await_log("m/LWT does not say that the device is there")
    await_stale(image, "power")
    send(client, "m/LWT", "Online", retain=True)
    bridge.await_log("has sent no new value")
    assert image.readings("power")[0].stale


@pytest.mark.parametrize("scheme", ["basic", "MD5", "SHA-256"])
def test_it_logs_in_to_lighttpd_and_keeps_a_digest_password_off_the_wire(service, image, tmp_path, bridge, scheme):
    (tmp_path / "status").write_text("7")
    (tmp_path / "users").write_text("admin:s3cret\n")
    method = '"method" => "basic"' if scheme == "basic" else f'"method" => "digest", "algorithm" => "{scheme}"'
    with closing(reserve_port()) as holder:
        port = holder.getsockname()[1]
        (tmp_path / "lighttpd.conf").write_text(f"""
            server.bind = "127.0.0.1"
            server.port = {port}
            server.document-root = "{tmp_path}"
            server.modules = ("mod_auth", "mod_authn_file", "mod_accesslog")
            accesslog.filename = "{tmp_path}/access"
            accesslog.format = "%s %{{Authorization}}i"
            auth.backend = "plain"
            auth.backend.plain.userfile = "{tmp_path}/users"
            auth.require = ("/" => ({method}, "realm" => "shelly", "require" => "valid-user"))
        """)
        server = subprocess.Popen(["/usr/sbin/lighttpd", "-D", "-f", tmp_path / "lighttpd.conf"])
        try:
            await_port(port)
            login = 'username = "admin"\npassword = { env = "WORD" }\nevery = "20ms"'
            config = f'[[source]]\nurl = "http://127.0.0.1:{port}/status?id=0"\n{login}\nset = {{ power = "" }}'
            bridge.env["WORD"] = "s3cret"
            bridge.start(config)
            eventually(lambda: image.get("power") == 7, "it is set")
            await_renewals(image, "power")
            bridge.close()
            bridge.env["WORD"] = "wrong"
            assert "401 Unauthorized; check" in bridge.check(config, "--once")[1]
        finally:
            server.terminate()
            server.wait()
    requests = [line.split()[:2] for line in (tmp_path / "access").read_text().splitlines()]
    word = "Basic" if scheme == "basic" else "Digest"
    assert requests[:4] == [["401", "-"], *[["200", word]] * 3]
    assert {used for _, used in requests} == {"-", word}


def test_a_nonce_that_gets_429_is_given_up(image, device, bridge):
    """So a Shelly answers once its table of nonces has overflowed."""
    nonces = ["a"]

    def reply():
        if not (login := device.headers["Authorization"]):
            return 401
        return "7" if f'nonce="{nonces[-1]}"' in login else 429

    device.start().replies = {"/": reply}
    device.reply_headers = lambda: {"WWW-Authenticate": f'Digest realm="s", qop="auth", nonce="{nonces[-1]}"'}
    bridge.env["WORD"] = "s3cret"
    bridge.start(polled(device, "/", 'power = ""', 'username = "admin"\npassword = { env = "WORD" }'))
    eventually(lambda: image.get("power") == 7, "it is set")
    nonces.append("b")
    bridge.await_log("works again")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=lambda it: it.name)
def test_a_fingerprint_trusts_one_certificate_whatever_its_name(service, tmp_path, device, bridge, version):
    other, _ = make_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.maximum_version = version
    tls.load_cert_chain(tmp_path / "stranger.pem", tmp_path / "stranger.key")
    device.start(tls).replies = {"/": "3"}
    (tmp_path / "key.txt").write_text("s3cret\n")
    headers = 'headers = { X-Api-Version = "2", X-Key = { file = "key.txt" } }'
    config = polled(device, "/", 'power = ""', headers).replace("http:", "https:")
    right = f'fingerprint = "{fingerprint(tmp_path / "stranger.pem")}"'
    for trust in ('ca_file = "ca.pem"', f'fingerprint = "{fingerprint(other)}"'):
        status, text = bridge.check(config + trust, "--once")
        assert (status, right in text, device.requests) == (2, True, []), text
    assert bridge.check(config + right, "--once")[0] == 0
    assert (device.headers["X-Api-Version"], device.headers["X-Key"]) == ("2", "s3cret")


def test_a_server_must_prove_that_it_has_the_key_of_its_certificate(service, tmp_path, bridge):
    certificate, key = make_certificates(tmp_path)
    tls, heard, said = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.MemoryBIO(), ssl.MemoryBIO()
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.load_cert_chain(certificate, key)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        url, pinned = f"https://127.0.0.1:{server.getsockname()[1]}/", fingerprint(certificate)
        bridge.start(f'[[source]]\nurl = "{url}"\ntimeout = "1m"\nfingerprint = "{pinned}"\nset = {{ power = "" }}')
        with server.accept()[0] as connection:
            heard.write(connection.recv(4096))
            with pytest.raises(ssl.SSLWantReadError):
                tls.wrap_bio(heard, said, server_side=True).do_handshake()
            # The signature ends just before the 9 bytes of ServerHelloDone.
            flight = bytearray(said.read())
            flight[-10] ^= 1
            connection.sendall(flight)
            bridge.await_log("BadSignature")


@pytest.mark.parametrize(
    ("fields", "more", "status", "said"),
    [
        ('power = "/p"', 'every = "5s"', 2, "polled every 5s, and the `max_age` of power is 5s"),
        ('voltage = "/p"', "", 2, "do not make a power"),
        ('l1_power = "/p", l2_power = "/p"', "", 2, "set l3_power too"),
        ('import_power = "/p", export_power = { from = "/q", optional = true }', "", 2, "set export_power too"),
        ('power = { from = "/p", scale = 1e6 }', "", 2, "`plausible`"),
        ('import_power = "/p", export_power = "/p"', "", 0, "is valid"),
    ],
)
def test_check_foresees_a_silent_meter(idle_service, device, bridge, fields, more, status, said):
    idle_service.start_tcp(METER)
    device.start().replies = {"/": '{"p": 230}'}
    outcome = bridge.check(f'[[source]]\nurl = "{device.url}/"\nset = {{ {fields} }}\n{more}', "--once")
    assert (outcome[0], said in outcome[1]) == (status, True), outcome


def test_check_names_an_old_clock_and_a_point_with_two_sources(service, device, bridge):
    device.start().replies = {"/": '{"p": 5, "t": "2020-01-01T00:00:00"}'}
    source = polled(device, "/", 'power = "/p"')
    status, text = bridge.check(source + 'clock = "/t"', "--once")
    assert (status, "its clock is long past" in text) == (2, True), text
    assert "an earlier source sets power too" in bridge.check(source * 2)[1]


def test_check_is_not_content_with_a_retained_message(idle_service, broker, bridge):
    idle_service.start_tcp(METER)
    send(broker.start().client(), "m/p", "4", retain=True)
    status, text = bridge.check(broker.section + CHANGES, "--once", "--wait", "3")
    assert (status, "only a retained message came" in text, "nothing came on m/LWT" in text) == (2, True, True), text


# Made up after each maker's documentation and users' reports. All describe 1500 W of export.
PHASES = (-1000, -400, -100)
TASMOTA = {"Time": "2026-01-01T12:00:00", "ENERGY": {"Total": 12.5, "Power": -1500, "Voltage": 231}}
PAYLOADS = {
    "tasmota": TASMOTA,
    "tasmota-http": {"StatusSNS": TASMOTA},
    "tasmota-three-phases": {"StatusSNS": {"ENERGY": {"Power": PHASES, "Voltage": [231, 230, 229]}}},
    "tasmota-smart-meter": {"StatusSNS": {"SML": {"Total_in": 12.5, "Power_curr": -1500}}},
    "shelly-gen1": {"emeters": [{"power": power, "voltage": 231.0, "is_valid": True} for power in PHASES]},
    "shelly-gen1-em": {
        "emeters": [{"power": -1500, "voltage": 231, "is_valid": True, "total": 12500, "total_returned": 300}]
    },
    "shelly-gen2": {
        "em:0": {f"{phase}_act_power": power for phase, power in zip("abc", PHASES)}
        | {f"{phase}_voltage": 231.0 for phase in "abc"},
        "emdata:0": {"total_act": 12500.0, "total_act_ret": 300.0},
    },
    "shelly-gen2-em1": {
        "em1:0": {"act_power": -1500, "voltage": 231.0},
        "em1data:0": {"total_act_energy": 12500.0, "total_act_ret_energy": 300.0},
    },
    "shelly-gen2-pm": {"pm1:0": {"apower": -1500, "voltage": 231.0}},
    "shelly-gen2-mqtt": {"params": {"em:0": {"total_act_power": -1500}, "emdata:0": {"total_act": 12500.0}}},
    "homewizard-p1": {"active_power_w": -1500, "total_power_import_kwh": 12.5},
    "homewizard-v2": {"power_w": -1500, "power_l1_w": -1500, "energy_import_kwh": 12.5},
}
# tests/home_assistant runs that example.
EXAMPLES = sorted(path for path in (ROOT / "examples/bridge").iterdir() if path.stem != "home-assistant")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_keeps_a_meter_alive_with_the_defaults(idle_service, tmp_path, broker, device, bridge, example):
    service, tls = idle_service.start_tcp(METER), None
    config = re.sub(r"(https?)://[^/\"]+", rf"\1://127.0.0.1:{device.port}", example.read_text())
    config = re.sub(r"mqtt://[^\"]+", f"mqtt://127.0.0.1:{broker.port}", config)
    assert set(re.findall(r"://([^:]+)", config)) == {"127.0.0.1"}
    if "https:" in config:
        certificate, key = make_certificates(tmp_path)
        config = re.sub("sha256:0+", fingerprint(certificate), config)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate, key)
    (tmp_path / "homewizard.token").write_text("token")
    assert bridge.check(config)[0] == 0
    [source], payload = tomllib.loads(config)["source"], json.dumps(PAYLOADS[example.stem])
    image = rtud.Image.open(service.name)
    if alive := source.get("alive"):
        client = broker.start().client()
        send(client, alive["topic"], json.dumps(alive["is"]).strip('"'), retain=True)
        bridge.start(config)
        publish_until(client, source["topic"], payload, lambda: image.get("out.power") == -1500)
    else:
        device.start(tls).replies = {re.sub(r".*:\d+|\?.*", "", source["url"]): payload}
        bridge.start(config)
        eventually(lambda: image.get("out.power") == -1500, "the power is served")
    await_renewals(image, "out.power")
    if "import_energy" in source["set"]:
        assert image.get("out.import_energy") == 12.5
    if example.stem.startswith("tasmota"):
        # What it reports once its metering chip is silent.
        dead = re.sub(r"-?\d+(?=[,\]}.])", "0", payload)
        device.replies = dict.fromkeys(device.replies, dead)
        if alive:
            send(client, source["topic"], dead)
        bridge.await_log("not valid")
