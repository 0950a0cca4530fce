# A meter on a USB adapter, its page, and a second container that uses its values. docs/containers.md explains it.
# Name your port in rtud/default.toml, and run `docker compose up -d` here.
services:
  rtud:
    image: localhost/rtud:0.2.0
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    volumes:
      - ./rtud:/etc/rtud:ro
      - state:/var/lib/rtud
      - shm:/dev/shm
      # In place of `devices`, which loses an adapter that is plugged in again. The rules say what may be opened.
      - /dev:/host/dev:ro
    # That would bring the host's shared memory along.
    tmpfs: [/host/dev/shm]
    device_cgroup_rules:
      - c 188:* rw # ttyUSB
      - c 166:* rw # ttyACM
    # The port's group, by its number on the host: `stat -c %g /dev/ttyUSB0`.
    group_add: ["20"]
    # For SCHED_FIFO and locked memory.
    ulimits:
      rtprio: 99
      memlock: -1
    # The page has no login. Leave out "127.0.0.1:" to open it to your network.
    ports: ["127.0.0.1:8502:8502"]

  # Put your own program here. It needs this volume and rtud's group, and nothing else.
  application:
    image: localhost/rtud:0.2.0
    command: [rtud, watch]
    init: true
    user: "1000"
    group_add: ["502"]
    volumes:
      - shm:/dev/shm
    restart: unless-stopped
    depends_on: [rtud]
    healthcheck:
      disable: true

volumes:
  state:
  # It holds the values, and lasts for as long as either container runs.
  shm:
    driver_opts: { type: tmpfs, device: tmpfs, o: mode=1777 }
