"""Polls eight blocks of device 1 for ever. Usage: pymodbus_master.py PORT."""

import itertools
import sys

from pymodbus.client import ModbusSerialClient

with ModbusSerialClient(sys.argv[1], baudrate=115200, stopbits=2, timeout=60) as master:
    for address in itertools.cycle(range(0, 800, 100)):
        master.read_holding_registers(address, count=10, device_id=1)
