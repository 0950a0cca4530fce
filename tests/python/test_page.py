"""The bridge's page, in headless Chromium. Pictures of it go to the folder $RTUD_SCREENSHOTS, if that is set."""

import http.client
import json
import math
import os
import re
import shutil
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from bridge_rig import METER, SLAVE, polled, publish_until
from playwright.sync_api import expect, sync_playwright
from pymodbus.pdu.register_message import ReadInputRegistersRequest

import rtud
from rig import HERE, PATIENCE, eventually

WEB = '[web]\nlisten = "127.0.0.1:0"\nhosts = ["board.local"]\n'
TOPIC = '[[source]]\ntopic = "tele/meter"\nset = { power = "" }\n'
PICTURES = os.environ.get("RTUD_SCREENSHOTS")
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 1200, "height": 800}), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert errors == []


def test_it_shows_the_master_its_requests_and_what_is_wrong(idle_service, bridge, page):
    service = idle_service.start_tcp(SLAVE)
    page.goto(bridge.start(WEB).page_url())
    expect(page.locator("#verdict")).to_have_text("No master has asked yet")
    expect(page.locator("#problems")).to_contain_text("The master would get exception 04: no power yet")
    expect(page.locator("#points")).to_contain_text('<b>a/+#"ü</b>')
    expect(page.locator("#points")).to_contain_text("<img src=x>")
    assert page.locator("#points b, #points img").count() == 0

    def shows_the_write():
        service.master.write_register(0, 77, device_id=17)
        page.wait_for_timeout(200)
        return "limit 77" in page.inner_text("#traffic")

    eventually(shows_the_write, "the traffic is shown")
    page.click("#pause")
    assert service.master.read_holding_registers(4321, count=2, device_id=17).isError()
    expect(page.locator("#problems")).to_contain_text("holding 4321-4322")
    assert "4321" not in page.inner_text("#traffic")
    page.click("#pause")
    page.fill("#traffic-filter", "10 E1")
    expect(page.locator("#traffic li")).to_have_count(1)
    expect(page.locator("#traffic")).to_contain_text("4321")

    service.stop()
    expect(page.locator("#verdict")).to_contain_text("Lost the service")
    service.start_tcp(SLAVE)
    expect(page.locator("#verdict")).not_to_contain_text("Lost")
    bridge.close()
    expect(page.locator("#verdict")).to_contain_text("Lost the bridge")


def test_ten_thousand_points_are_paged_and_filtered(idle_service, bridge, page):
    points = (f'{{ name = "p{at}", table = "input", address = {at}, type = "u16" }},' for at in range(10_000))
    idle_service.start_tcp("[[slave]]\nid = 1\npoint = [\n" + "\n".join(points) + "]")
    page.goto(bridge.start(WEB).page_url())
    page.click("#next")
    expect(page.locator("#point-count")).to_have_text("10,000 points, page 2 of 400")
    page.fill("#point-filter", "P9876")
    expect(page.locator("#points tr")).to_have_count(1)


def test_a_value_is_plotted_and_no_secret_reaches_the_browser(idle_service, device, bridge, page):
    idle_service.start_tcp(SLAVE)
    device.start().replies = {"/": "5", "/bad": 401}
    bridge.env["TOKEN"] = "s3cret"
    source = '[[source]]\nurl = "{}?key=s3cret"\nevery = "50ms"\ntoken = {{ env = "TOKEN" }}\nset = {{ {} = "" }}\n'
    sources = source.format(device.url + "/", "power") + source.format(device.url + "/bad", "other")
    replies = []
    page.on("requestfinished", lambda request: replies.append(request.response()))
    page.goto(bridge.start(sources + WEB).page_url())
    row = page.locator("#points tr", has_text="power")
    expect(row.locator("td.number").first).to_contain_text("5")
    device.replies["/"] = "9"

    def heights():
        return set(re.findall(r" ([\d.]+)h0", row.locator(".plot path").get_attribute("d")))

    eventually(lambda: len(heights()) == 2, "both values are plotted")
    expect(page.locator("body")).to_contain_text("401")
    received = page.content() + "".join(reply.text() for reply in list(replies))
    assert device.url in received
    assert "s3cret" not in received


def test_only_reads_under_its_own_host_names_are_served(bridge):
    address = urlsplit(bridge.start(WEB).page_url()).netloc

    def ask(method, path, host):
        connection = http.client.HTTPConnection(address, timeout=PATIENCE)
        connection.request(method, path, headers={"Host": host})
        reply = connection.getresponse()
        outcome = reply.status, reply.read().decode()
        connection.close()
        return outcome

    # Behind a container's published port, the browser has used another address than the bridge's own.
    ours, others = (
        [address, "192.0.2.1:80", "[::1]", "localhost", "Board.local:80"],
        ["evil.test", "192.0.2.1.test", ""],
    )
    for host, status in (dict.fromkeys(ours, 200) | dict.fromkeys(others, 403)).items():
        assert [ask("GET", path, host)[0] for path in ("/", "/metrics", "/api/points")] == [status] * 3
    assert ask("POST", "/api/points", address)[0] == 405
    assert "rtud_up{" in ask("GET", "/metrics", address)[1]


def look(page, name):
    """Checks that the page fits a desktop and a phone, and takes pictures of it if those are wanted."""
    for width, height in [(375, 900), (1200, 720)]:
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        if PICTURES:
            page.screenshot(path=Path(PICTURES) / f"{name}-{width}.png")


def poll(service, device_id=1):
    """Sends a request for the power, without waiting for an answer."""
    request = ReadInputRegistersRequest(address=52, count=2, dev_id=device_id)
    service.master.send(service.master.framer.buildFrame(request))
    time.sleep(0.02)


def await_verdict(page, text, meanwhile):
    eventually(lambda: meanwhile() or re.fullmatch(text, page.inner_text("#verdict")), f"the page says {text}")


@pytest.fixture
def meter_file(tmp_path):
    (tmp_path / "meter.toml").write_text(METER + 'max_age = "1s"')
    return tmp_path / "meter.toml"


def test_a_meter_leads_with_its_power_in_light_and_dark(idle_service, meter_file, device, bridge, page):
    meter_file.write_text(METER + 'max_age = "1h"')
    service = idle_service.start(meter_file, slave=1)
    reading = {"p": -1500, "v": 231.4, "in": 5123.45, "out": 8410.2}
    device.start().replies = {"/status": lambda: json.dumps(reading)}
    fields = 'power = "/p", voltage = "/v", import_energy = "/in", export_energy = "/out"'
    page.goto(bridge.start(polled(device, "/status", fields) + WEB).page_url())
    expect(page.locator("#meters p")).to_have_text(
        ["Power, export-1,500 W", "L1-500 W", "L2-500 W", "L3-500 W", "Imported5,123.45 kWh", "Exported8,410.2 kWh"]
    )
    for second in range(60 if PICTURES else 1):
        reading["p"] = round(-1500 + 900 * math.sin(second / 6), 1)
        service.master.read_input_registers(52 if second % 2 else 12, count=2, device_id=1)
        page.wait_for_timeout(1000)
    expect(page.locator("#cards")).to_contain_text("Reply delay")
    expect(page.locator("#points tr").first).to_contain_text("meter.power")
    assert "out." not in page.inner_text("#points")
    # The test's image has a random name.
    page.evaluate("() => document.getElementById('image').hidden = true")
    backgrounds = set()
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
        look(page, scheme)
    assert len(backgrounds) == 2
    page.check("#all-points")
    expect(page.locator("#points")).to_contain_text("out.")


def test_a_dead_source_is_one_fault_and_history_once_it_is_back(idle_service, meter_file, broker, bridge, page):
    service, client = idle_service.start(meter_file, slave=1), broker.start().client()
    page.goto(bridge.start(f'{broker.section}publish = "rtud"\n{TOPIC}{WEB}').page_url())
    silent = "The inverter gets no answers: no power from tele/meter "
    await_verdict(page, silent + "yet", lambda: poll(service))

    def feed():
        publish_until(client, "tele/meter", "-1500", lambda: rtud.Image.open(service.name).get("power") == -1500)
        poll(service)

    await_verdict(page, "The master is polling", feed)
    look(page, "recovered")
    assert "got no reply, stale: out.power" in page.text_content("#history")

    await_verdict(page, silent + r"for \d+ s", lambda: poll(service))
    poll(service)  # The last one may have come just before the power went stale.
    expect(page.locator("#problems li")).to_have_text([re.compile("^No message has come.*check that the device")])
    expect(page.locator("#traffic li").first).to_contain_text("stale")
    assert page.inner_text("#traffic li").count("stale") == 1
    look(page, "dead-source")
    assert 'rtud_bridge_source_up{source="tele/meter"} 0' in page.request.get(page.url + "metrics").text()
    status = service.command("status")
    assert re.search(r"The inverter gets no answers: no power for \d+ s", status), status
    assert "out.voltage" not in status

    broker.kill()
    expect(page.locator("#problems li")).to_have_text([re.compile("^No connection to the broker.*refused; check")])
    look(page, "dead-broker")
    assert "os error" not in page.inner_text("body")


def test_a_master_with_another_baud_rate_or_id_is_named(idle_service, meter_file, bridge, page):
    service = idle_service.start_unasked(meter_file)
    page.goto(bridge.start(WEB).page_url())
    expect(page.locator("#verdict")).to_have_text("No master has asked yet")
    look(page, "no-master")
    unreadable = "Something is sending, but rtud cannot read it at 115200 baud with parity even"
    await_verdict(page, unreadable, lambda: service.master.send(b"\xe0\x00\xf8\x1c\xfe") and time.sleep(0.05))
    expect(page.locator("#problems li").first).to_contain_text("stop rtud, and run rtud doctor --listen")
    look(page, "wrong-baud")
    await_verdict(page, "The master asks for id 2, and rtud serves id 1", lambda: poll(service, 2))
    expect(page.locator("#problems li").first).to_contain_text(re.compile(f"et id = 2 in {meter_file}, and restart"))
    look(page, "wrong-id")
    assert "The master asks for id 2" in service.command("status")


def test_behind_a_proxy_only_that_is_served_and_under_any_name(bridge):
    address = urlsplit(bridge.start(WEB, "--web", "127.0.0.1:0", "--proxy", "127.0.0.2").page_url()).netloc
    for client, host, status in [("127.0.0.2", "home.test", 200), ("127.0.0.1", address, 403)]:
        connection = http.client.HTTPConnection(address, timeout=PATIENCE, source_address=(client, 0))
        connection.request("GET", "/", headers={"Host": host, "X-Forwarded-For": "127.0.0.2"})
        assert connection.getresponse().status == status
        connection.close()


def test_a_remote_has_a_card_and_its_failure_is_the_verdict(idle_service, bridge, page, spawn):
    server = spawn(sys.executable, HERE / "pymodbus_server.py", "tcp", "socket")
    point = 'point = { name = "power", table = "input", address = 4, type = "f32" }'
    remote = f'[[remote]]\nname = "grid"\nconnect = "127.0.0.1:{server.hear()}"\nid = 1\nevery = "100ms"\n{point}'
    service = idle_service.start_tcp(f'[[slave]]\nprofile = "sdm630"\nmax_age = "1s"\n{remote}')
    page.goto(bridge.start(WEB).page_url())
    card = page.locator("#cards section", has_text="Remote grid")
    expect(card.locator("dd").first).to_have_text("up")
    eventually(lambda: not service.master.read_input_registers(0x34, count=2, device_id=1).isError(), "it is served")
    server.close()
    expect(card).to_contain_text("down: no link")
    expect(page.locator("#verdict")).to_contain_text("no power from remote grid")
    expect(page.locator("#problems")).to_contain_text("Connection refused")
