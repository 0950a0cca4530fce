# shellcheck shell=sh
# Runs tests beside Home Assistant's own code. Source it after debian.sh.

# Installs the tests' tools, and the newest release of Home Assistant that $PYTHON (python3) can run.
fetch_home_assistant() {
    export PIP_DISABLE_PIP_VERSION_CHECK=1
    need cc gcc libc6-dev
    need_venv
    need /usr/sbin/mosquitto mosquitto
    need ip iproute2
    venv=${target:?}/test-clients
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --requirement tests/python/requirements.txt

    python=${PYTHON:-python3}
    home=$target/home-assistant/$("$python" -c 'import platform; print(platform.python_version())')
    "$python" -m venv "$home"
    "$home/bin/pip" install --quiet homeassistant
    "$home/bin/python" tests/home_assistant/requirements.py >"$home/requirements.txt"
    "$home/bin/pip" install --quiet --requirement "$home/requirements.txt"
    "$home/bin/hass" --version
    export RTUD_HOME_ASSISTANT="$home"
}

# run_isolated FILE ARGUMENT...: runs pytest in a network namespace that has only loopback.
run_isolated() {
    as_root=
    [ "$(id -u)" = 0 ] || as_root=--map-root-user
    PYTHONPATH=tests/python unshare --net $as_root sh -c 'ip link set lo up && exec "$@"' - \
        "$venv/bin/pytest" --config-file tests/python/pytest.ini --rootdir tests/home_assistant "$@"
}
