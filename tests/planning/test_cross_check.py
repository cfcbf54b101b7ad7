"""Whatever becomes of wntr's process, the caller gets an answer and no process is left."""

import os
import time

import psutil
import pytest

from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.planning.results import cross_check as module
from tests.support.sites import MONDAY, write_model


@pytest.mark.parametrize(
    ("solver", "limits", "reason"),
    [
        (lambda *_: time.sleep(600), {"time_limit_s": 0.5}, "did not finish in the 0.5 s allowed"),
        (lambda *_: time.sleep(600), {"should_stop": lambda: True}, "interrupted"),
        (lambda *_: os._exit(1), {}, "crashed"),
        (lambda *_: 1 / 0, {}, "ZeroDivisionError"),
    ],
)
def test_trouble_becomes_the_reason(tmp_path, monkeypatch, solver, limits, reason):
    monkeypatch.setattr(module, "compare_solvers", solver)
    network, before = read_network(write_model(tmp_path)), set(psutil.Process().children())
    check = module.cross_check(network, network.inp, MONDAY, **limits)
    assert check.outcome == "not_run"
    assert reason in check.reason
    left = set(psutil.Process().children()) - before
    assert all("resource_tracker" in " ".join(process.cmdline()) for process in left)
