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
    def __init__(self, data, working_directory=None, settings=()):
        self.admin_token = str(uuid.uuid4())
        flags = ["--data", data, "--listen", f"{HOST}:0", "--shards", "3", "--set", f"stomp.listen={HOST}:0"]
        flags += [word for setting in settings for word in ("--set", setting)]
        self._process = subprocess.Popen(
            [os.environ["INTEROP_BROKER"], "serve", *flags],
            env={**os.environ, "TILLWIRE_ADMIN_TOKEN": self.admin_token},
            cwd=working_directory,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        """Waits until it serves. `ports` then has the port of each scheme."""
        self.ports = {}
        for line in self._process.stdout:
            if found := re.search(rf"listening on ([\w+]+)://{HOST}:(\d+)", line):
                self.ports[found[1]] = int(found[2])
            if line.startswith("Tillwire is listening"):
                self.greeting = line
                return self
        raise AssertionError(f"the broker ended with {self._stop()} before it served")

    def __exit__(self, *_):
        assert self._stop() == 0

    def call(self, method, path, bearer, body=None):
        request = urllib.request.Request(
            f"http://{HOST}:{self.ports['http']}{path}",
            method=method,
            headers={"Authorization": f"Bearer {bearer}", "Content-Type": "application/json"},
            data=None if body is None else json.dumps(body).encode(),
        )
        with urllib.request.urlopen(request, timeout=DEADLINE_SECONDS) as response:
            return json.load(response)

    def _stop(self):
        with self._process:
            self._process.terminate()
            try:
                return self._process.wait(DEADLINE_SECONDS)
            finally:
                self._process.kill()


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
