# The Home Assistant app. It is at the root because the Supervisor builds an app from its own folder alone.
# run/src/app.rs reads the options, translations/ describes them, and DOCS.md is the app's manual.
name: rtud
version: 0.2.0
slug: rtud
description: Poses as a Modbus energy meter for an inverter or a wallbox, with the grid power from an entity
arch: [aarch64, amd64]
startup: services

homeassistant_api: true
# The bridge reaches Home Assistant at http://supervisor, with a token.
supervisor_api_tcp: true
# An adapter that is plugged in again may come back under another number.
uart: true
realtime: true
map:
  - type: app_config

ingress: true
ingress_port: 8099
panel_icon: mdi:meter-electric
ports:
  502/tcp: null

options:
  device: null
  profile: sdm630
  power: ""
  export_is_positive: false
  tcp: false
schema:
  device: device(subsystem=tty)
  profile: list(sdm630|sdm72|sdm120|sdm230|dtsu666|dtsu666-h|ddsu666|sungrow-dtsu666|em24|em340|em24-ethernet|wattnode|sunspec-203|sunspec-213)
  power: match(^([a-z0-9_]+\.[a-z0-9_]+)?$)
  export_is_positive: bool
  tcp: bool
  slave: int(1,255)?
  baud: int(50,)?
  parity: list(none|even|odd)?
  stop_bits: int(1,2)?
  echo: bool?
