"""The Autobahn suite, against the echo that runs on the broker's own frame code."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from broker import HOST, Broker

# The largest case has 16 MiB.
SETTINGS = ["debug.echo=true", f"ws_max_message_size={16 * 1024 * 1024}"]
CASES = 301


@pytest.fixture(scope="session")
def wstest():
    python, packages = os.environ["PYTHON2"], Path(sys.prefix).with_name("autobahn")
    if not packages.exists():
        install = ["install", "--quiet", "--target", packages, "autobahntestsuite==25.10.1"]
        subprocess.run([python, "-m", "pip", *install], check=True)
    start = (
        f"import site; site.addsitedir({str(packages)!r}); from autobahntestsuite import wstest; wstest.run()"
    )
    return [python, "-c", start]


@pytest.mark.parametrize("runtime", ["io_uring", "epoll"])
def test_no_case_of_sections_1_to_10_fails(wstest, tmp_path, runtime):
    with Broker(tmp_path / "data", settings=[*SETTINGS, f"runtime={runtime}"]) as broker:
        assert runtime in broker.greeting
        spec = {
            "outdir": str(tmp_path),
            "servers": [{"agent": "tillwire", "url": f"ws://{HOST}:{broker.ports['http']}/echo"}],
            "cases": [f"{section}.*" for section in range(1, 11)],
        }
        (tmp_path / "spec.json").write_text(json.dumps(spec))
        arguments = ["--mode", "fuzzingclient", "--spec", tmp_path / "spec.json"]
        subprocess.run([*wstest, *arguments], check=True, timeout=1200, stdout=subprocess.DEVNULL)
    # It exits with 0 whatever it finds.
    cases = json.loads((tmp_path / "index.json").read_text())["tillwire"]
    verdicts = {name: (case["behavior"], case["behaviorClose"]) for name, case in cases.items()}
    print(runtime, dict(Counter(verdicts.values())))
    passing = {"OK", "NON-STRICT", "INFORMATIONAL"}
    assert {name: pair for name, pair in verdicts.items() if not passing.issuperset(pair)} == {}
    assert len(cases) == CASES
