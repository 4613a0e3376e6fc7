"""The broker, held to its OpenAPI document by schemathesis, and to Prometheus's format by its parser."""

import re
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hypothesis
import pytest
import schemathesis
import tour
from prometheus_client.parser import text_string_to_metric_families
from schemathesis.checks import CHECKS, load_all_checks
from schemathesis.generation import GenerationMode

from broker import HOST, Broker

ROOT = Path(__file__).parents[4]
CASES_EACH = 8
SETTINGS = ["http.max_wait_seconds=15", "pos.call_timeout_seconds=0.01", "max_failed_logins=0"]

load_all_checks()
CONFORMANCE = CHECKS.get_by_names(
    ["status_code_conformance", "content_type_conformance", "response_schema_conformance"]
)


class Subject:
    def __init__(self, broker):
        self.address = f"{HOST}:{broker.ports['http']}"
        self.schema = schemathesis.openapi.from_url(f"http://{self.address}/openapi.json")
        self.operations = {result.ok().label: result.ok() for result in self.schema.get_all_operations()}
        self.credentials = tour.credentials(broker.admin_token)
        self.succeeded = set()

    def headers(self, operation):
        schemes = [name for choice in operation.definition.raw["security"] for name in choice]
        return {"Authorization": self.credentials[schemes[0]]} if schemes else {}

    def case(self, label, body=None, query=None, **names):
        operation = self.operations[label]
        names = {name: (tour.NAMES | names)[name] for name in re.findall(r"{(\w+)}", label)}
        content = {}
        if body is not None:
            content = {
                "body": body,
                "media_type": next(iter(operation.definition.raw["requestBody"]["content"])),
            }
            assert isinstance(body, bytes) or all(it.is_valid(body) for it in operation.body), (
                f"{label} does not take this"
            )
        return operation.Case(path_parameters=names, query=query or {}, **content)

    def call(self, label, body=None, query=None, status=None, meanwhile=lambda: None, **names):
        case = self.case(label, body, query, **names)
        with ThreadPoolExecutor() as pool:
            other = pool.submit(meanwhile)
            response = case.call_and_validate(headers=self.headers(case.operation), checks=CONFORMANCE)
            other.result()
        assert str(response.status_code) in case.operation.definition.raw["responses"], (
            f"{label}: {response.text}"
        )
        assert response.status_code == status if status else response.status_code < 300, (
            f"{label}: {response.text}"
        )
        self.succeeded.add(label)
        return response.json() if "json" in response.headers.get("content-type", [""])[0] else None


@pytest.fixture
def subject(tmp_path):
    with Broker(tmp_path, settings=SETTINGS) as broker:
        yield Subject(broker)


def test_the_document_is_valid_and_has_every_route_that_the_source_names(subject):
    subject.schema.validate()
    source = "".join(
        file.read_text() for crate in ("broker", "protocols") for file in (ROOT / crate / "src").rglob("*.rs")
    )
    named = set(re.findall(r'"((?:GET|PUT|POST|DELETE) /(?:api|admin|v1)/[^" ]*)"', source))
    assert len(named) > 40
    assert {label.replace("{kind}", "purchase") for label in named} <= set(subject.operations)


def test_each_operation_succeeds_as_it_is_described(subject, tmp_path_factory):
    tour.tour(subject.call, subject.address)
    peer = f"cluster.peer={HOST}:0"
    with Broker(tmp_path_factory.mktemp("first"), settings=[peer]) as first:
        founder = Subject(first)
        token = founder.call("POST /admin/v1/cluster/invites")["token"]
        with Broker(tmp_path_factory.mktemp("second"), settings=[peer, f"cluster.token={token}"]):
            assert len(founder.call("GET /admin/v1/cluster")["nodes"]) == 2
            founder.call("DELETE /admin/v1/cluster/nodes/{id}", id="2")
    subject.succeeded |= founder.succeeded
    assert subject.succeeded == set(subject.operations)


def test_each_operation_that_names_a_credential_needs_it(subject):
    tour.provision(subject.call)
    for label, operation in subject.operations.items():
        if subject.headers(operation):
            case = subject.case(label, jobId="j")
            response = case.call_and_validate(headers={"Authorization": "Bearer wrong"}, checks=CONFORMANCE)
            assert response.status_code == 401, label


@pytest.mark.parametrize("mode", GenerationMode)
def test_generated_requests_get_described_answers_and_no_server_error(subject, mode):
    tour.provision(subject.call)
    for label, operation in sorted(subject.operations.items(), key=lambda item: "DELETE" in item[0]):
        if operation.body or operation.query or operation.path_parameters:
            generate(subject, label, operation, mode)


def generate(subject, label, operation, mode):
    @hypothesis.settings(
        max_examples=CASES_EACH,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase.generate],
    )
    @hypothesis.given(operation.as_strategy(generation_mode=mode))
    def run(case):
        if not label.endswith("{tenant}"):
            case.path_parameters |= {name: "shop" for name in case.path_parameters if name == "tenant"}
        if isinstance(case.body, dict):
            # Nothing may wait, and the broker must get no URL that it could call.
            case.body.pop("waitSeconds", None)
            hypothesis.assume("://" not in str(case.body))
        response = case.call_and_validate(headers=subject.headers(operation), checks=CONFORMANCE)
        assert response.status_code < 500, f"{label}: {response.text}"

    run()


def test_prometheus_reads_the_metrics(subject):
    request = urllib.request.Request(
        f"http://{subject.address}/metrics", headers={"Authorization": subject.credentials["admin"]}
    )
    with urllib.request.urlopen(request, timeout=15) as response:
        kinds = {it.name: it.type for it in text_string_to_metric_families(response.read().decode())}
    assert (kinds["tillwire_messages"], kinds["tillwire_commit_seconds"]) == ("counter", "histogram")
    assert set(kinds.values()) == {"counter", "gauge", "histogram"}
