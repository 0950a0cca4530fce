"""Applications that decide, in each language, with pymodbus as the master."""

import asyncio
import json
import os
import select
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymodbus.pdu import ModbusPDU

import rtud
from rig import HERE, PATIENCE, ROOT, built, eventually

DECIDER = ROOT / "examples/decider"
# No pause of a busy machine runs these out.
SLAVE = (DECIDER / "rtud.toml").read_text().replace('watchdog = "2s"', 'watchdog = "1h"\nask_timeout = "20s"')


class Channel(ModbusPDU):
    """Function 65 of the examples. A serial master must know the reply's length."""

    function_code = 65

    def __init__(self, data=b"", **header):
        super().__init__(**header)
        self.data = data

    def x_encode(self):
        return self.data

    def x_decode(self, data):
        self.data = data

    @classmethod
    def x_calculateRtuFrameSize(cls, data):
        return len(b"inlet") + 4


def serve(service, way):
    if way == "serial":
        service.config.write_text(SLAVE)
        service.start(service.config)
    else:
        service.start_tcp(SLAVE, way)
    service.master.register(Channel)
    return service.master


def channel(master, number):
    return master.execute(False, Channel(bytes([number]), dev_id=17))


def await_application(service):
    def processes():
        return [asked["process"] for asked in json.loads(service.command("status", "--json"))["slaves"][0]["asks"]]

    eventually(lambda: all(processes()), "the application has connected")


@pytest.mark.parametrize(
    ("language", "way"),
    [(language, "serial") for language in ["rust", "c", "python", "asyncio", "shell"]]
    + [("rust", "mbap"), ("rust", "rtu")],
)
def test_an_example_serves_a_function_and_refuses_a_write(idle_service, spawn, compile_c, tmp_path, language, way):
    command = {
        "rust": lambda: [built("RTUD_BUILT", "target/debug") / "examples/decide"],
        "c": lambda: [compile_c(DECIDER / "decide.c")],
        "python": lambda: [sys.executable, DECIDER / "decide.py"],
        "asyncio": lambda: [sys.executable, DECIDER / "decide_async.py"],
        "shell": lambda: [DECIDER / "decide.sh"],
    }[language]()
    (tmp_path / "rtud").symlink_to(idle_service.program)
    master = serve(idle_service, way)
    spawn(*command, PATH=f"{tmp_path}:{os.environ['PATH']}")
    await_application(idle_service)

    assert channel(master, 0).data == b"inlet"
    assert channel(master, 2).exception_code == 2
    assert not master.write_register(0, 2, device_id=17).isError()
    assert master.write_register(0, 4, device_id=17).exception_code == 3
    master.write_coil(0, True, device_id=17)
    assert master.write_register(0, 1, device_id=17).exception_code == 7
    assert master.read_holding_registers(0, device_id=17).registers == [2]
    assert master.diag_read_device_nak_count(device_id=17).message == 1


@pytest.fixture
def asking(idle_service):
    serve(idle_service, "mbap")
    with rtud.Image.open(idle_service.name) as image, ThreadPoolExecutor(1) as pool:
        yield idle_service, image, pool


def test_a_request_has_its_fields_and_takes_one_sound_answer(asking):
    service, image, pool = asking
    with image.requests() as requests:
        reply = pool.submit(service.master.write_register, 0, 2, device_id=17)
        assert select.select([requests], [], [], PATIENCE)[0]
        request = requests.wait(PATIENCE)
        assert (request.slave, request.function, request.data) == (17, 6, b"\0\0\0\2")
        assert (request.is_write, request.points, request.broadcast) == (True, {"mode": 2}, False)
        assert 0 < request.time_left() <= 20
        for wrong, why in [(lambda: request.reply(b"1"), "without data"), (lambda: request.refuse(256), "1 to 255")]:
            with pytest.raises(rtud.InvalidError, match=why):
                wrong()
        request.refuse(8)
        assert reply.result().exception_code == 8
        with pytest.raises(rtud.InvalidError, match="already"):
            request.accept()

        reply = pool.submit(channel, service.master, 0)
        assert requests.wait(PATIENCE).points == {}
        assert reply.result().exception_code == 4


def test_two_applications_share_the_requests_but_not_one_of_them(asking):
    service, image, pool = asking
    with image.requests(writes=True), image.requests(functions=[65]) as functions:
        with pytest.raises(rtud.InUseError, match=f"process {os.getpid()} answers writes already"):
            image.requests()
        reply = pool.submit(channel, service.master, 0)
        asyncio.run(functions.wait_async(PATIENCE)).reply(bytearray(b"ab"))
        assert reply.result().data == b"ab"
    image.requests().close()
    with pytest.raises(rtud.InvalidError, match="1 to 127"):
        image.requests(functions=[300])
    with pytest.raises(rtud.ReadOnlyError):
        rtud.Image.open(service.name, read_only=True).requests()


def test_a_forked_child_keeps_the_requests_only_if_its_parent_is_killed(asking, spawn):
    _, image, _ = asking
    program = """if True:
        import os, sys, rtud
        requests = rtud.Image.open(os.environ["RTUD_IMAGE"]).requests()
        if os.fork():
            if sys.argv[1] == "close":
                requests.close()
            print("forked", flush=True)
        sys.stdin.read()
    """
    assert spawn(sys.executable, "-c", program, "close").hear() == "forked"
    image.requests().close()
    parent = spawn(sys.executable, "-c", program, "keep")
    assert parent.hear() == "forked"
    parent.process.kill()
    parent.process.wait()
    with pytest.raises(rtud.InUseError, match="a child of it still does"):
        image.requests()


def test_c_gets_errors_for_wrong_calls(asking, spawn, compile_c):
    service, _, _ = asking
    child = spawn(compile_c(HERE / "c/requests.c"))
    assert child.hear() == "ready"
    assert service.master.write_register(0, 2, device_id=17).exception_code == 4
    assert child.status() == 0


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_the_output_goes_off_when_the_service_dies_or_hangs(idle_service, spawn, how):
    master = serve(idle_service, "mbap")
    child = spawn(sys.executable, DECIDER / "drive.py")
    assert child.hear() == "off"
    eventually(lambda: master.write_coil(0, True, device_id=17) and child.has_spoken(), "it switches on")
    assert child.hear() == "on"
    idle_service.signal(how)
    assert child.hear() == "off"
    assert idle_service.command("get", "running") == "0\n"
