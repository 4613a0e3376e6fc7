"""Clients on OpenSSL, which check the certificate, against the broker's rustls."""

import json
import subprocess

import pytest

from backend import Backend, bodies
from broker import DEADLINE_SECONDS, HOST, Broker, Tenant


@pytest.fixture(
    scope="module", params=[["rsa:2048"], ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]], ids=["rsa", "ec"]
)
def certificate(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("tls") / "cert.pem"
    make = ["openssl", "req", "-x509", "-nodes", "-newkey", *request.param, "-subj", "/CN=localhost"]
    files = ["-out", path, "-keyout", path.with_name("key.pem")]
    subprocess.run([*make, "-addext", f"subjectAltName=IP:{HOST}", *files], check=True, capture_output=True)
    return path


@pytest.fixture(scope="module")
def broker(certificate):
    files = [f"tls.cert={certificate}", f"tls.key={certificate.with_name('key.pem')}"]
    listeners = [f"tls.listen={HOST}:0", f"stomp.tls_listen={HOST}:0"]
    with Broker(certificate.with_name("data"), settings=files + listeners) as broker:
        yield broker


def test_a_message_of_many_records_comes_back(broker, certificate, transport):
    tenant, body = Tenant(broker), b"0123456789" * 20_000
    backend = Backend(broker, transport, "1.2", authority=certificate)
    backend.log_in(tenant.name, tenant.secret)
    backend.send("/queue/orders", body)
    assert bodies(backend.drain("/queue/orders")) == [body]
    backend.disconnect()


@pytest.mark.parametrize("protocol", [["--tls-max", "1.2"], ["--tlsv1.3"]])
def test_curl_sends_a_message(broker, certificate, protocol):
    tenant = Tenant(broker)
    request = ["-H", f"Authorization: Bearer {tenant.secret}", "-d", '{"to": "/queue/q", "body": 1}']
    url = f"https://{HOST}:{broker.ports['https']}/api/v1/messages"
    curl = ["curl", "--fail", "--silent", "--cacert", certificate, *protocol, *request, url]
    answer = json.loads(
        subprocess.run(curl, check=True, capture_output=True, timeout=DEADLINE_SECONDS).stdout
    )
    assert broker.call("GET", f"/api/v1/messages/{answer['id']}", tenant.secret)["state"] == "queued"
