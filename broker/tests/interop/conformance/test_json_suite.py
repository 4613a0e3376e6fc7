"""JSONTestSuite's files, each as the body of a REST message."""

import json
import os
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from broker import DEADLINE_SECONDS, HOST, Broker, Tenant

FILES = Path(os.environ["JSON_TEST_SUITE"])


def named(prefix):
    paths = sorted(FILES.glob(f"{prefix}*.json"))
    assert paths, f"{FILES} has no {prefix} files"
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("data")) as broker:
        yield broker


def call(tenant, path, data=None):
    url = f"http://{HOST}:{tenant.broker.ports['http']}/api/v1{path}"
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {tenant.secret}"})
    try:
        with urllib.request.urlopen(request, timeout=DEADLINE_SECONDS) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read()


def send(tenant, path):
    return call(tenant, "/messages", b'{"to":"/queue/q","body":' + path.read_bytes() + b"}")


@named("y_")
def test_valid_json_arrives_byte_for_byte(broker, path):
    tenant = Tenant(broker)
    assert send(tenant, path)[0] == 202
    _, answer = call(tenant, "/receive", b'{"from":"/queue/q"}')
    assert b'"body":' + path.read_bytes().strip(b" \t\r\n") + b',"encoding":"json"' in answer


@named("n_")
def test_invalid_json_is_refused_with_a_reason(broker, path):
    tenant = Tenant(broker)
    status, answer = send(tenant, path)
    detail = json.loads(answer)["detail"]
    assert status == 400
    assert any(words in detail for words in (" at line ", "not UTF-8", "max_json_depth")), detail
    assert json.loads(call(tenant, "/peek?from=/queue/q")[1]) == {"messages": []}
