"""rtud-bridge, and the broker and HTTP server that a test starts for it on loopback."""

import functools
import hashlib
import http.server
import os
import queue
import shutil
import signal
import socket
import ssl
import subprocess
import threading
import time

import paho.mqtt.client as mqtt

from rig import PATIENCE, built, eventually, run

SLAVE = """
[[slave]]
id = 17
holding = "100-109"
point = [
    { name = "power", table = "input", address = 0, type = "f32", unit = "W", max_age = "1h" },
    { name = "energy", table = "input", address = 2, type = "u32", unit = "kWh", scale = 0.1 },
    { name = "other", table = "input", address = 4, type = "i16" },
    { name = "limit", table = "holding", address = 0, type = "u16" },
    { name = "<b>a/+#\\"ü</b>", table = "holding", address = 1, type = "string", length = 40, initial = "<img src=x>" },
]
"""


QUICK_SLAVE = SLAVE.replace('"1h"', '"300ms"')
METER = '[[slave]]\nprofile = "sdm630"\n'


def polled(device, path, fields, more=""):
    return f'[[source]]\nurl = "{device.url}{path}"\nevery = "20ms"\nset = {{ {fields} }}\n{more}\n'


def send(client, topic, payload, retain=False):
    client.publish(topic, payload, qos=1, retain=retain).wait_for_publish()


def publish_until(client, topic, payload, holds):
    eventually(lambda: send(client, topic, payload) or holds(), f"{payload} takes effect")


def await_stale(image, name):
    eventually(lambda: image.readings(name)[0].stale, f"{name} is stale")


def await_renewals(image, name):
    """Returns once the point has been set again twice, however slowly the machine runs."""

    def is_newer_than(start):
        waited = time.monotonic() - start
        return image.readings(name)[0].age < waited - 0.01

    for _ in range(2):
        eventually(functools.partial(is_newer_than, time.monotonic()), f"{name} is renewed")


def make_certificates(folder):
    """A server's certificate for 127.0.0.1, its key, and ca.pem that signed it."""
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    run(*new, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem", cwd=folder)
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE", "-subj", "/CN=x"]
    run(*new, *leaf, "-CA", "ca.pem", "-CAkey", "ca.key", "-keyout", "key", "-out", "cert", cwd=folder)
    # Like many a device's own, it has no extensions, and so is of X.509 version 1.
    new.remove("-x509")
    run(*new, "-subj", "/CN=appliance", "-keyout", "stranger.key", "-out", "request", cwd=folder)
    run("openssl", "x509", "-req", "-in", "request", "-signkey", "stranger.key", "-out", "stranger.pem", cwd=folder)
    return folder / "cert", folder / "key"


def fingerprint(certificate):
    return "sha256:" + hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate.read_text())).hexdigest()


def await_port(port):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    eventually(listens, f"something listens on port {port}")


def reserve_port():
    """A bound socket that never listens. It keeps the port ours while its server is down."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder


class Broker:
    def __init__(self, folder):
        self._holder, self._folder, self._process, self._clients = reserve_port(), folder, None, []
        self.port = self._holder.getsockname()[1]
        self.section = f'[mqtt]\nurl = "mqtt://127.0.0.1:{self.port}"\n'

    def start(self, settings="allow_anonymous true"):
        config = self._folder / "mosquitto.conf"
        # As root it would change to a user who cannot read the test's folder.
        config.write_text(f"user root\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self._process = subprocess.Popen([shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config])
        await_port(self.port)
        return self

    def client(self, *topics, login=None, ca_file=None, will=None):
        """A client that has subscribed. Its `latest` holds payloads by topic, and `heard` every message."""
        client, subscribed = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), queue.Queue()
        client.latest, client.heard = {}, []

        def hear(_client, _data, message):
            client.heard.append((message.topic, message.payload.decode()))
            client.latest[message.topic] = message.payload.decode()

        client.on_message, client.on_subscribe = hear, lambda *_: subscribed.put(True)
        if will:
            client.will_set(*will, qos=1, retain=True)
        if login:
            client.username_pw_set(*login)
        if ca_file:
            client.tls_set(ca_file)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self._clients.append(client)
        for topic in topics:
            client.subscribe(topic)
            subscribed.get(timeout=PATIENCE)
        return client

    def retained(self, topic="#"):
        """What it holds now. It answers a later subscription only after it has sent that."""
        client = self.client(topic, "nothing")
        return {topic: payload for topic, payload in dict(client.latest).items() if payload}

    def send_signal(self, number):
        self._process.send_signal(number)

    def kill(self, how=signal.SIGKILL):
        """Its clients get no chance to say goodbye."""
        if self._process:
            self._process.send_signal(how)
            self._process.wait()
        for client in self._clients:
            client.disconnect()
        for client in self._clients:
            client.loop_stop()
        self._clients = []

    def close(self):
        self.kill()
        self._holder.close()


class Device:
    """An HTTP server. `replies` maps a path to a body, a status, None for no answer, or a function that gives one."""

    def __init__(self):
        self._holder, self._server, self._stopping = reserve_port(), None, threading.Event()
        self.port = self._holder.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.replies, self.requests, self.headers, self.reply_headers = {}, [], None, dict

    def start(self, tls=None):
        device = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                path = self.path.split("?")[0]
                reply, device.headers = device.replies[path], self.headers
                reply = reply() if callable(reply) else reply
                device.requests.append((path, self.headers["Authorization"]))
                if reply is None:
                    device._stopping.wait(PATIENCE)
                    return
                self.send_response(reply if isinstance(reply, int) else 200)
                for name, value in device.reply_headers().items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply if isinstance(reply, bytes) else str(reply).encode())

            def log_message(self, *_):
                pass

        self._stopping.clear()
        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def await_polls(self, path, count):
        def polls():
            return [asked for asked, _ in self.requests].count(path)

        wanted = polls() + count
        eventually(lambda: polls() >= wanted, f"{path} is polled")

    def kill(self):
        self._stopping.set()
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        self._server = None

    def close(self):
        self.kill()
        self._holder.close()


class Bridge:
    def __init__(self, folder, env):
        self._program = built("RTUD_BUILT", "target/debug") / "rtud-bridge"
        self._config, self._log, self._process, self.env = (
            folder / "bridge.toml",
            folder / "bridge.log",
            None,
            dict(env),
        )

    def start(self, config, *flags):
        self._config.write_text(config)
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [self._program, "--config", self._config, *flags], env=self.env, stderr=log
            )
        return self

    def check(self, config, *flags):
        self._config.write_text(config)
        command = [self._program, "check", "--config", self._config, *flags]
        done = subprocess.run(command, env=self.env, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    def log(self):
        return self._log.read_text()

    def await_log(self, text):
        eventually(lambda: text in self.log(), f"the bridge logs {text!r}")

    def pause(self, seconds, meanwhile):
        self._process.send_signal(signal.SIGSTOP)
        os.waitpid(self._process.pid, os.WUNTRACED)
        meanwhile()
        time.sleep(seconds)
        self._process.send_signal(signal.SIGCONT)

    def page_url(self):
        self.await_log("/\n")
        return self.log().split("the page is at ")[1].split()[0]

    def close(self):
        if self._process:
            self._process.kill()
            self._process.wait()
