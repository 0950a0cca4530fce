"""C and C++ programs, linked both ways, against the running service. Their side is in c/client.c."""

import signal

import pytest
from pymodbus.pdu.file_message import FileRecord

from rig import HERE, advice_on_permission, floats, run

US = {"device_id": 17}


@pytest.fixture(scope="module", params=["c shared", "c static", "c++ shared", "c++ static"])
def each_client(request, compile_c):
    language, linking = request.param.split()
    program = compile_c(HERE / "c/client.c", language=language, static=linking == "static")
    assert ("[librtud.so.0]" in run("readelf", "--dynamic", program)) == (linking == "shared")
    return program


@pytest.fixture(scope="module")
def client(compile_c):
    return compile_c(HERE / "c/client.c")


def test_the_master_reads_what_c_sets(service, spawn, each_client):
    child, master = spawn(each_client, "publish"), service.master
    assert child.hear() == "published"
    assert floats(master.read_input_registers(0, count=4, **US).registers) == [230.25, -1520]
    expected = [215, 0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE, 0x8000, 0, 0, 1, 0x6F6B, 0, 0, 0, 8]
    assert master.read_holding_registers(0, count=14, **US).registers == expected
    assert master.read_fifo_queue(address=500, **US).values == [7, 8, 9]
    assert master.read_file_record([FileRecord(4, 10, record_length=4)], **US).records[0].record_data == b"\0\7\0\x08"
    assert master.diag_read_diagnostic_register(**US).message == 0x1234
    assert master.read_holding_registers(100, count=3, device_id=18).registers == [7, 8, 9]
    assert master.read_input_registers(0, device_id=18).registers == [5]
    child.go_on()
    assert child.status() == 0
    assert master.read_input_registers(0, device_id=18).exception_code == 6


def test_c_gets_what_the_master_writes(service, spawn, each_client):
    child = spawn(each_client, "receive")
    assert child.hear() == "listening"
    service.master.write_registers(0, [215, 0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE, 0x8000, 0, 0, 1, 0x6F6B, 0, 0, 0], **US)
    child.go_on()
    service.master.write_coil(5, True, device_id=0, no_response_expected=True)
    assert child.status() == 0


@pytest.mark.parametrize("scenario", ["handles", "inspect", "refuse"])
def test_calls_that_need_no_master(service, spawn, client, scenario):
    assert spawn(client, scenario).status() == 0


def test_fields_48_bit_integers_and_bcd(idle_service, client):
    service = idle_service.start_tcp("""[[slave]]\nid = 1\npoint = [
        { name = "trim", table = "holding", address = 0, type = "i16", bits = "12-15" },
        { name = "wide", table = "holding", address = 1, type = "u48" },
        { name = "code", table = "holding", address = 4, type = "bcd16" },
    ]""")
    run(client, "special_types", env=service.env)
    assert service.master.read_holding_registers(0, count=5).registers == [0xE000, 0xFFFF, 0xFFFF, 0xFFFF, 0x1234]


def test_a_reader_that_falls_behind_is_told(service, spawn, client):
    child = spawn(client, "fall_behind")
    assert child.hear() == "listening"
    for value in range(515):
        service.master.write_register(100, value, **US)
    child.go_on()
    assert child.status() == 0


def test_a_program_may_start_first_and_carries_on_over_a_restart(idle_service, spawn, client, moved_config):
    child = spawn(client, "outlive")
    service = idle_service.start()
    assert child.hear() == "opened"
    service.stop(signal.SIGKILL)
    child.go_on()
    assert child.hear() == "waiting"
    service.start(moved_config)
    service.master.write_register(0, 215, **US)
    assert child.status() == 0
    assert floats(service.master.read_input_registers(50, count=2, **US).registers) == [232]


def test_each_failure_to_open_says_why(idle_service, client):
    def try_open():
        return run(client, "try_open", env=idle_service.env)

    path = idle_service.path
    assert try_open().startswith(f"-1|no such image|there is no image {path}; start `rtud serve`")
    idle_service.start().stop()
    path.chmod(0o444)
    advice = advice_on_permission(path)
    assert try_open().startswith(f"-2|no permission for the image|no permission to write {path}; {advice}")
    path.chmod(0o666)
    assert try_open() == "0|done|\n"
    idle_service.set_format_version(99)
    assert try_open().startswith(f"-3|the image has another format version|{path} has format version 99")
    path.write_bytes(b"")
    assert try_open().startswith(f"-4|the image is damaged|{path} is damaged")


def test_an_f32_by_handle_allocates_nothing(service, compile_c):
    before, during = map(int, run(compile_c(HERE / "c/allocations.c"), env=service.env).split())
    assert before > 10, "the counter does not see the library"
    assert during == 0
