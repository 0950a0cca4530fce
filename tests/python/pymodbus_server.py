"""Device 1 on pymodbus, with the values of test_remotes.py. Its arguments are a serial port or "tcp", and a framer.

It prints a line once it is ready, which over TCP is its port.
"""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def bits(one):
    return [SimData(0, values=[at == one for at in range(16)], datatype=DataType.BITS)]


def registers(*values):
    return [SimData(0, values=[*values, *[0] * (20 - len(values))], datatype=DataType.REGISTERS)]


async def main(port, framer):
    device = SimDevice(1, simdata=(bits(3), bits(9), registers(215), registers(0, 0, 0, 0, 0xC4BE, 0x1000)))
    if port == "tcp":
        server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", 0))
    else:
        server = ModbusSerialServer(device, framer=framer, port=port, baudrate=115200, stopbits=2)
    await server.serve_forever(background=True)
    print(server.transport.sockets[0].getsockname()[1] if port == "tcp" else 0, flush=True)
    await server.serving


asyncio.run(main(sys.argv[1], FramerType(sys.argv[2])))
