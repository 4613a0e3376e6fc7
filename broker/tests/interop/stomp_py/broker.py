"""A broker process on a temporary data directory, and its tenants."""

import json
import os
import re
import subprocess
import urllib.request
import uuid

DEADLINE_SECONDS = 15
HOST = "127.0.0.1"


class Broker:
    def __init__(self, data, working_directory=None):
        self.admin_token = str(uuid.uuid4())
        flags = ["--data", data, "--listen", f"{HOST}:0", "--shards", "3", "--set", f"stomp.listen={HOST}:0"]
        self._process = subprocess.Popen(
            [os.environ["INTEROP_BROKER"], "serve", *flags],
            env={**os.environ, "TILLWIRE_ADMIN_TOKEN": self.admin_token},
            cwd=working_directory,
            stdout=subprocess.PIPE,
            text=True,
        )

    def wait_until_ready(self):
        self.tcp_port = self._port_after("Also listening on stomp://")
        self.http_port = self._port_after("listening on http://")

    def stop(self):
        """Returns the exit status."""
        with self._process:
            self._process.terminate()
            try:
                return self._process.wait(DEADLINE_SECONDS)
            finally:
                self._process.kill()

    def call(self, method, path, bearer, body=None):
        request = urllib.request.Request(
            f"http://{HOST}:{self.http_port}{path}",
            method=method,
            headers={"Authorization": f"Bearer {bearer}", "Content-Type": "application/json"},
            data=None if body is None else json.dumps(body).encode(),
        )
        with urllib.request.urlopen(request, timeout=DEADLINE_SECONDS) as response:
            return json.load(response)

    def _port_after(self, words):
        for line in self._process.stdout:
            if found := re.search(re.escape(f"{words}{HOST}:") + r"(\d+)", line):
                return int(found[1])
        raise AssertionError(f"the broker ended without printing {words!r}")


class Tenant:
    """Each test has its own, so that all can use the same destinations."""

    def __init__(self, broker):
        self.broker = broker
        self.name = f"shop-{uuid.uuid4()}"
        self.put("", {})
        self.secret = self.put("/keys/backend", {"role": "service"})["secret"]

    def put(self, path, body):
        return self.broker.call("PUT", f"/admin/v1/tenants/{self.name}{path}", self.broker.admin_token, body)

    def state_of(self, message):
        path = f"/api/v1/messages/{message.headers['message-id']}"
        return self.broker.call("GET", path, self.secret)["state"]
