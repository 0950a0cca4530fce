"""The bridge's page, in headless Chromium. With $RTUD_SCREENSHOTS, the last test leaves its pictures in that folder."""

import http.client
import math
import os
import re
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from bridge_rig import SLAVE
from playwright.sync_api import expect, sync_playwright

import rtud
from rig import PATIENCE, eventually

WEB = '[web]\nlisten = "127.0.0.1:0"\nhosts = ["board.local"]\n'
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
    expect(page.locator("#problems")).to_contain_text("stale: power")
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
    expect(page.locator("#problems")).to_contain_text("holding 4321\N{EN DASH}4322")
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

    for host, status in {address: 200, "localhost": 200, "Board.local:80": 200, "evil.test": 403, "": 403}.items():
        assert [ask("GET", path, host)[0] for path in ("/", "/metrics", "/api/points")] == [status] * 3
    assert ask("POST", "/api/points", address)[0] == 405
    assert "rtud_up{" in ask("GET", "/metrics", address)[1]


def test_a_meter_fits_a_desktop_and_a_phone_in_light_and_dark(idle_service, tmp_path, device, bridge, page):
    (tmp_path / "meter.toml").write_text('[[slave]]\nprofile = "sdm630"\nmax_age = "1h"')
    service = idle_service.start(tmp_path / "meter.toml", slave=1)
    device.start().replies = {"/status": '{"power": -1500}'}
    source = f'[[source]]\nurl = "{device.url}/status"\nevery = "200ms"\nset = {{ power = "/power" }}\n'
    page.goto(bridge.start(source + WEB).page_url())
    eventually(lambda: rtud.Image.open(service.name).get("power"), "the power is set")
    folder = os.environ.get("RTUD_SCREENSHOTS")
    for second in range(60 if folder else 1):
        device.replies["/status"] = f'{{"power": {-1500 + 900 * math.sin(second / 6):.1f}}}'
        service.master.read_input_registers(52 if second % 2 else 12, count=2, device_id=1)
        page.wait_for_timeout(1000)
    expect(page.locator("#cards")).to_contain_text("Reply delay")
    backgrounds = set()
    for scheme, width in [("light", 1200), ("dark", 1200), ("light", 375), ("dark", 375)]:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 640 if width > 400 else 1300})
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        backgrounds.add(page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
        page.screenshot(path=Path(folder or tmp_path) / f"{scheme}-{width}.png")
    assert len(backgrounds) == 2
