"""Each way to switch the RS-485 driver, on a PL011 and a PL061 under Linux's own drivers."""

from typing import NamedTuple

import pytest
from board import BREAK, REPLY, REQUEST, SLAVE, frame
from guest import wait_until
from pins import HIGH, LOW

TERMINATOR = 7


class Way(NamedTuple):
    keys: list
    pin: object
    idle: str
    sending: str


WAYS = {
    "kernel": Way(['direction = "kernel"', "active_low = false"], "rts", LOW, HIGH),
    "kernel-active-low": Way(['direction = "kernel"', "active_low = true"], "rts", HIGH, LOW),
    # A UART's pin is low when RTS is asserted.
    "rts": Way(['direction = "rts"'], "rts", HIGH, LOW),
    "rts-active-low": Way(['direction = "rts"', "active_low = true"], "rts", LOW, HIGH),
    "gpio": Way(['direction = "gpio"', 'pin = "gpiochip0:0"'], 0, LOW, HIGH),
    "gpio-active-low": Way(['direction = "gpio"', 'pin = "SEND"', "active_low = true"], 1, HIGH, LOW),
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
SLOW = ['delay_before = "100ms"', 'delay_after = "100ms"']


@each_way
def test_the_driver_is_on_from_before_the_first_byte_until_after_the_last(virt, way):
    virt.serve(*way.keys)
    for _ in range(2):
        probe = virt.pins.probe(way.pin)
        virt.exchange()
        probe.expect(way.idle, way.sending, REPLY, way.idle)
    assert virt.stop() == 0
    assert probe.story() == [way.idle, way.sending, REPLY, way.idle]


@pytest.mark.parametrize("name", ["kernel", "rts", "gpio"])
@pytest.mark.parametrize("role", ["master", "listen"])
def test_a_master_drives_only_for_its_request_and_a_listener_never(virt, name, role):
    way = WAYS[name]
    point = '{ name = "answer", table = "holding", address = 0, type = "u16" }'
    # A master's first request comes when it is told to, by a reload.
    slave = '[[slave]]\nid = 17\npoint = { name = "answer", max_age = "1h" }'
    remote = f'[[remote]]\nid = 17\nevery = "30min"\ntimeout = "30s"\npoint = {point}'
    virt.serve(*way.keys, f'role = "{role}"', rest=slave)
    probe = virt.pins.probe(way.pin)
    virt.configure(*way.keys, f'role = "{role}"', rest=f"{slave}\n{remote}")
    virt.run("kill -HUP $service")
    virt.await_log("reloaded")
    story = [way.idle]
    if role == "master":
        # With so long a time-out, it begins with a check.
        check = frame(bytes([17, 3, 0, 0, 0, 2]))
        assert virt.receive(len(check)) == check
        probe.expect(way.idle, way.sending, check, way.idle)
        virt.send(frame(bytes([17, 3, 4, 0, 0, 0, 0])))
        assert virt.receive(len(REQUEST)) == REQUEST
        story += [way.sending, check, way.idle, way.sending, REQUEST, way.idle]
        probe.expect(*story)
    else:
        virt.send(REQUEST)
        assert wait_until(lambda: virt.frames("other_slave") == 1)
    virt.send(REPLY)
    assert wait_until(lambda: virt.run("rtud get answer").strip() == str(0x2AFF))
    assert virt.stop() == 0
    assert probe.story() == story


@pytest.mark.parametrize("name", ["kernel", "rts"])
def test_receiving_never_switches_the_driver_on_and_a_flawed_character_is_still_noticed(virt, name):
    way = WAYS[name]
    virt.serve(*way.keys)
    probe = virt.pins.probe(way.pin)
    # FF 00 is also how the kernel can mark a flaw.
    virt.send(frame(bytes([5, 5, 0, 0, 0xFF, 0])))
    assert wait_until(lambda: virt.frames("other_slave") == 1)
    virt.send_break()
    assert wait_until(lambda: virt.frames("parity") == 1)
    virt.exchange()
    probe.expect(way.idle, way.sending, REPLY, way.idle)


@pytest.mark.parametrize("name", ["kernel", "rts"])
@pytest.mark.parametrize("pieces", [(BREAK, REQUEST), (REQUEST, BREAK)], ids=["before", "after"])
def test_a_request_with_zeros_in_it_is_answered_beside_a_break(virt, name, pieces):
    # A master's driver can leave a break as it takes or frees the bus. In the kernel's mode that reads as 00 too.
    assert 0 in REQUEST
    way = WAYS[name]
    virt.serve(*way.keys)
    for _ in range(10):
        probe = virt.pins.probe(way.pin)
        virt.send_in_one_read(*pieces)
        assert virt.receive(len(REPLY)) == REPLY
        probe.expect(way.idle, way.sending, REPLY, way.idle)


@pytest.mark.parametrize(
    ("before", "way"), [("rts", "kernel-active-low"), ("kernel", "kernel-active-low"), ("kernel-active-low", "kernel")]
)
def test_kernel_mode_releases_the_bus_at_start_whatever_used_the_port_before(virt, before, way):
    virt.serve(*WAYS[before].keys)
    virt.stop("KILL")
    virt.serve(*WAYS[way].keys)
    assert virt.pins.level("rts") == WAYS[way].idle


@each_way
def test_sigterm_lets_the_reply_out_and_releases_the_bus(virt, way):
    virt.serve(*way.keys, *SLOW)
    probe = virt.pins.probe(way.pin)
    virt.send(REQUEST)
    probe.expect(way.idle, way.sending)
    assert virt.stop() == 0
    assert virt.receive(len(REPLY)) == REPLY
    assert probe.story() == [way.idle, way.sending, REPLY, way.idle]


def kill_while_sending(virt, way):
    """Returns whether the driver was left on."""
    virt.serve(*way.keys, *SLOW)
    probe = virt.pins.probe(way.pin)
    virt.send(REQUEST)
    probe.expect(way.idle, way.sending)
    virt.stop("KILL")
    virt.unread()
    return virt.pins.level(way.pin) == way.sending


@pytest.mark.parametrize("name", ["kernel", "kernel-active-low", "rts"])
def test_the_kernel_releases_the_bus_after_kill_9(virt, name):
    assert not kill_while_sending(virt, WAYS[name])
    virt.run("rtud release --config rtud.toml")
    assert virt.pins.level("rts") == WAYS[name].idle


@pytest.mark.parametrize("name", ["rts-active-low", "gpio", "gpio-active-low"])
def test_rtud_release_frees_the_bus_that_kill_9_left_driven(virt, name):
    way = WAYS[name]
    # On a busy host the signal may come after the 200 ms for which the driver is on.
    assert any(kill_while_sending(virt, way) for _ in range(20))
    probe = virt.pins.probe(way.pin)
    virt.run("rtud release --config rtud.toml")
    assert probe.story() == [way.sending, way.idle]


@pytest.mark.parametrize("name", ["rts-active-low", "gpio"])
def test_rtud_release_leaves_a_running_service_alone(virt, name):
    way = WAYS[name]
    virt.serve(*way.keys)
    probe = virt.pins.probe(way.pin)
    status, said = virt.attempt("rtud release --config rtud.toml")
    assert status == 1
    assert f"in use by process {virt.run('echo $service').strip()}" in said
    virt.exchange()
    probe.expect(way.idle, way.sending, REPLY, way.idle)


def test_an_active_low_line_stays_high_while_it_is_claimed(virt):
    # QEMU's board pulls every line down, so an earlier claim stands in for the pull-up resistor.
    virt.configure(*WAYS["gpio-active-low"].keys)
    virt.run("rtud release --config rtud.toml")
    probe = virt.pins.probe(1)
    virt.start()
    virt.stop()
    assert probe.story() == [HIGH]


def test_rts_mode_takes_over_from_the_kernel_without_a_pulse(virt):
    virt.serve(*WAYS["kernel-active-low"].keys)
    virt.stop()
    probe = virt.pins.probe("rts")
    virt.serve(*WAYS["rts"].keys)
    assert probe.story() == [HIGH]
    virt.exchange()
    probe.expect(HIGH, LOW, REPLY, HIGH)


@pytest.mark.parametrize("name", ["rts", "rts-active-low", "gpio"])
@pytest.mark.parametrize("by_reload", [False, True])
def test_a_pl011_transmits_after_the_kernels_mode_on_an_older_kernel_too(ordinary, name, by_reload):
    way = WAYS[name]
    ordinary.serve(*WAYS["kernel"].keys)
    ordinary.exchange()
    ordinary.configure(*way.keys)
    if by_reload:
        ordinary.run("kill -HUP $service")
        ordinary.await_log("reloaded")
    else:
        ordinary.stop()
        ordinary.start()
    probe = ordinary.pins.probe(way.pin)
    ordinary.exchange()
    probe.expect(way.idle, way.sending, REPLY, way.idle)


@pytest.mark.parametrize("name", ["rts", "rts-active-low", "gpio", "gpio-active-low"])
def test_a_16550a_is_switched_by_rts_and_by_a_pin(virt, name):
    way = WAYS[name]
    virt.serve(*way.keys, device="/dev/ttyS1")
    probe = virt.pins.probe("16550-rts" if way.pin == "rts" else way.pin, uart="16550")
    virt.exchange(port="pc")
    probe.expect(way.idle, way.sending, REPLY, way.idle)


@pytest.mark.parametrize("name", ["rts", "rts-active-low", "gpio", "gpio-active-low"])
def test_a_panic_with_the_driver_on_releases_the_bus(virt, name):
    way = WAYS[name]
    virt.configure(*way.keys, *SLOW)
    virt.start(fault="sleep")
    probe = virt.pins.probe(way.pin)
    virt.send(REQUEST)
    assert virt.attempt('wait $service; ended=$?; service=; sh -c "exit $ended"')[0] == 101
    assert "panicked" in virt.run("cat log")
    assert probe.story() == [way.idle, way.sending, way.idle]


@pytest.mark.parametrize("device", ["/dev/ttyUSB0", "/dev/null"])
def test_the_pin_is_released_even_if_the_port_cannot_be_had(virt, device):
    keys = ['direction = "gpio"', 'pin = "gpiochip0:2"']
    virt.configure(*keys, "active_low = true")
    virt.run("rtud release --config rtud.toml")
    probe = virt.pins.probe(2)
    virt.configure(*keys, device=device)
    virt.run("rtud serve --config rtud.toml >log 2>&1 & service=$!")
    probe.expect(HIGH, LOW)


def test_a_reload_moves_the_direction_to_another_pin(virt):
    virt.serve(*WAYS["gpio"].keys)
    virt.configure(*WAYS["gpio-active-low"].keys)
    virt.run("kill -HUP $service")
    virt.await_log("reloaded")
    old, new = virt.pins.probe(0), virt.pins.probe(1)
    virt.exchange()
    new.expect(HIGH, LOW, REPLY, HIGH)
    assert old.story() == [LOW, REPLY]


def kernel_settings(virt, *keys):
    virt.configure('direction = "kernel"', *keys)
    said = virt.run("rtud doctor --config rtud.toml")
    return next(line for line in said.splitlines() if "RS-485 mode" in line).split(": ")[1]


OVERRIDES = ["active_low = false", 'delay_before = "0ms"', 'delay_after = "7ms"', "receive_while_sending = false"]
OVERRIDES += ["termination = true"]


def test_each_kernel_setting_can_be_overridden(virt):
    assert kernel_settings(virt, *OVERRIDES) == ", ".join(OVERRIDES).replace('"', "")
    assert virt.pins.level(TERMINATOR) == HIGH


@pytest.mark.parametrize(("before", "signal"), [(OVERRIDES, "TERM"), (OVERRIDES, "KILL"), (WAYS["rts"].keys, "TERM")])
def test_the_defaults_are_the_device_trees_whatever_ran_before(virt, before, signal):
    virt.serve(*before)
    virt.stop(signal)
    from_tree = "active_low = true, delay_before = 2ms, delay_after = 3ms, receive_while_sending = true"
    assert kernel_settings(virt) == f"{from_tree}, termination = false"
    assert "direction kernel" in virt.serve()
    probe = virt.pins.probe("rts")
    virt.exchange()
    probe.expect(HIGH, LOW, REPLY, HIGH)


def test_a_port_without_kernel_mode_is_refused_with_the_alternatives(virt):
    virt.configure('direction = "kernel"', device="/dev/ttyS1")
    status, said = virt.attempt("rtud serve --config rtud.toml")
    assert status != 0
    assert '/dev/ttyS1 has no kernel RS-485 mode. Use direction = "gpio"' in said


def test_a_16550a_and_a_pl011_are_served_side_by_side(virt):
    log = virt.serve(rest=f'[[line]]\ndevice = "/dev/ttyS1"\n{SLAVE}')
    assert "/dev/ttyS1 at 19200 8E1 RTU, direction none (the port has no kernel RS-485 mode)" in log
    virt.exchange(port="pc")
    virt.exchange()


@pytest.mark.parametrize(
    ("pin", "words"),
    [
        ("17", "this is no Raspberry Pi"),
        ('"gpiochip0:6"', 'pin gpiochip0:6: it is taken by "green"'),
        ('"gpiochip0:8"', "pin gpiochip0:8: the chip has only 8 lines"),
        ('"gpiochip9:0"', "pin gpiochip9:0: No such file"),
        ('"NONE"', "has a line of that name"),
    ],
)
def test_a_pin_that_cannot_be_had_is_named_with_the_cause(virt, pin, words):
    virt.configure('direction = "gpio"', f"pin = {pin}")
    for command in ["serve", "release"]:
        status, said = virt.attempt(f"rtud {command} --config rtud.toml")
        assert status != 0
        assert words in said


@pytest.fixture
def crashing_kernel(virt):
    """The PL011 and the kernel say that they are a Raspberry Pi's pl011-axi under Linux 6.18.2."""
    fakes = {
        "/proc/sys/kernel/osrelease": "6.18.2-v8+",
        "/sys/firmware/devicetree/base/pl011@9000000/compatible": "arm,pl011-axi",
    }
    for number, (path, text) in enumerate(fakes.items()):
        virt.run(f"printf {text} >/fake{number} && mount --bind /fake{number} {path}")
    yield virt
    virt.tidy()
    virt.run(f"umount {' '.join(fakes)}")


@pytest.mark.parametrize(("keys", "idle", "sending"), [([], HIGH, LOW), (["active_low = false"], LOW, HIGH)])
def test_auto_switches_rts_as_the_kernel_would_where_the_kernels_mode_may_crash(crashing_kernel, keys, idle, sending):
    board = crashing_kernel
    # This leaves the mode on, as an overlay does.
    assert "can crash" in board.serve('direction = "kernel"', *keys)
    board.stop()
    log = board.serve(*keys)
    assert "direction rts" in log
    assert "rtud switches RTS itself" in log
    assert "can crash" not in log
    probe = board.pins.probe("rts")
    board.exchange()
    probe.expect(idle, sending, REPLY, idle)


def test_rtud_release_frees_the_bus_that_auto_was_driving_by_rts(crashing_kernel):
    way = Way(["active_low = false"], "rts", LOW, HIGH)
    assert any(kill_while_sending(crashing_kernel, way) for _ in range(20))
    crashing_kernel.run("rtud release --config rtud.toml")
    assert crashing_kernel.pins.level("rts") == LOW
