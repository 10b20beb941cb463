"""The scripts in docs/slurm.md, as far as bash can run them without SLURM."""

import os
import re
import signal
import subprocess

import pytest
from disturbed import wait_until
from runs import CHECKOUT

PAGE = CHECKOUT / "docs/slurm.md"
ONE_NODE, SEVERAL_NODES = re.findall(r"```bash\n(.*?)```", PAGE.read_text(), re.DOTALL)


def submit(folder, wmeval):
    for name, body in {"wmeval": wmeval, "scontrol": 'echo "$@" >> calls'}.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    return subprocess.Popen(["bash", "-c", ONE_NODE], env=variables)


@pytest.mark.parametrize("script", [ONE_NODE, SEVERAL_NODES], ids=["one node", "several nodes"])
def test_the_syntax_is_valid(script):
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize("status", [0, 2])
def test_a_run_that_ends_gives_its_status_and_is_not_requeued(tmp_path, status):
    assert submit(tmp_path, f"exit {status}").wait(60) == status
    assert not (tmp_path / "calls").exists()


def test_before_the_time_limit_the_run_is_stopped_and_then_requeued(tmp_path):
    job = submit(
        tmp_path, "trap 'echo stopped >> calls; exit 15' TERM; touch up; while :; do sleep 0.1; done"
    )
    wait_until((tmp_path / "up").exists)
    job.send_signal(signal.SIGUSR1)
    job.wait(60)
    assert (tmp_path / "calls").read_text() == "stopped\nrequeue 7\n"
