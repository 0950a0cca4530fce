# What Home Assistant shows beside the options of config.yaml.
configuration:
  device:
    name: Serial port
    description: The RS-485 adapter that is wired to the inverter's meter terminals.
  profile:
    name: Meter (profile)
    description: The meter that the inverter expects. It brings its usual slave id, baud rate and parity.
  power:
    name: Entity for the grid power (power)
    description: Its id, such as sensor.grid_power. It may be in W or kW, and is positive while the house imports.
  export_is_positive:
    name: The entity is positive on export
    description: Reverses the entity's sign. With the wrong sign, an inverter drives the grid power away from zero.
  tcp:
    name: Serve Modbus TCP instead
    description: The serial port is then not opened, so pick any. Give port 502 a number under Network.
  slave:
    name: Slave id (slave)
    description: If the inverter asks for another than the meter's usual one.
  baud:
    name: Baud rate (baud)
    description: If the inverter uses another than the meter's usual one.
  parity:
    name: Parity
    description: None, unless you set it.
  stop_bits:
    name: Stop bits
    description: One, unless you set it.
  echo:
    name: The adapter hears itself (echo)
    description: Found out from the traffic, unless you set it.
network:
  502/tcp: Modbus TCP
