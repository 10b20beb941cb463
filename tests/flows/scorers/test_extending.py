"""The example in docs/extending.md, run by the installed command from a folder that shadows our packages."""

import re

import pandas as pd
import pytest
from runs import CHECKOUT, generations, wmeval, wmeval_process

from flows.spec import arms


@pytest.fixture
def example(tmp_path):
    page = (CHECKOUT / "docs" / "extending.md").read_text()
    blocks = re.findall(r"```(?:python|yaml)\n(.*?)```", page, re.DOTALL)
    for name, block in zip(["tilt.py", "style.py", "spec.yaml"], blocks, strict=True):
        (tmp_path / name).write_text(block)
    return tmp_path


def test_audit_passes_the_rule_and_fails_a_wrong_one(example):
    assert re.search(r"tilt-0\.5 +yes .* yes +passed", wmeval("audit", "spec.yaml"))
    rule = example / "tilt.py"
    rule.write_text(rule.read_text().replace("(1 + self.strength * (step.u - mean))", "step.u / mean"))
    assert "claims to be distortion-free" in wmeval("audit", "spec.yaml", status=1)


def test_a_rule_is_found_by_import_path_and_by_entry_point(example, monkeypatch):
    by_path = arms.expand([{"rule": "tilt:Tilt"}], str(example))["tilt-1"]
    (example / "mine-1.dist-info").mkdir()
    (example / "mine-1.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (example / "mine-1.dist-info" / "entry_points.txt").write_text("[wmeval.rules]\nleaning = tilt:Tilt\n")
    monkeypatch.syspath_prepend(example)
    assert arms.expand([{"rule": "leaning"}], ".")["leaning-1"].code == by_path.code


def test_the_example_runs_beside_a_users_own_packages(example, tiny):
    for package in ("evaluation", "flows", "actors"):
        (example / package).mkdir()
        (example / package / "__init__.py").write_text("raise SystemExit('not ours')")
    arguments = (
        "run",
        "spec.yaml",
        "--set",
        f"model={tiny('llama')}",
        "--set",
        "resources.cpus_per_replica=1",
    )
    wmeval_process(*arguments)
    summary = (
        pd.read_parquet("runs/spec/summary.parquet").set_index(["stat", "metric", "arm"]).sort_index().value
    )
    assert summary["auc", "exact", "tilt-1"].item() > 0.7
    words = generations("runs/spec").query("arm == 'none'").text.str.split()
    assert (
        summary["mean", "long_words", "none"].item() == 1 == words.explode().dropna().str.len().ge(3).mean()
    )

    (example / "tilt.py").write_text((example / "tilt.py").read_text() + "# edited\n")
    assert "with code" in wmeval(*arguments, status=2)
