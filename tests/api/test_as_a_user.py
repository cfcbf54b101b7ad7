"""The manual's page and the examples, each run as a plain script with no `__main__` guard."""

import os
import re
import subprocess
import sys

import pytest

import scheduler_service
from scheduler_service import api
from tests.support.sites import ROOT

PAGE = (ROOT / "docs/python.md").read_text(encoding="utf-8")


def run(script, folder):
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_code(code, folder):
    (script := folder / "script.py").write_text(code, encoding="utf-8")
    return run(script, folder)


def numbers(pattern, text):
    return [float(each) for each in re.findall(pattern.replace("#", r"([\d.]+)"), text)]


def test_the_plan_example(tmp_path):
    said = run(ROOT / "examples/plan_net3.py", tmp_path)
    assert "Feasible: True" in said and (tmp_path / "plan.png").exists()
    assert len(planned := numbers("# m in the plan", said)) == 3
    assert numbers("# m in wntr", said) == pytest.approx(planned, abs=0.02)


def test_the_calibration_example(tmp_path):
    said = run(ROOT / "examples/calibrate_net1.py", tmp_path)
    assert numbers("calibrated: #", said) == pytest.approx([80], abs=3)


def test_the_design_example(tmp_path):
    said = run(ROOT / "examples/design_net2.py", tmp_path)
    assert "Feasible: True" in said and numbers("in wntr: #", said)[0] >= 18


def test_the_pages_code_runs_in_order(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S))
    said = run_code(code.replace("time_limit_s=10", "max_evaluations=40"), tmp_path)
    assert said.count("Feasible: True") == 1 and "agrees" in said
    assert (tmp_path / "planned.inp").exists()


def test_the_page_lists_every_public_name():
    listed = PAGE.partition("## The public names")[2].partition("\n## ")[0]
    names = re.findall(r"^\| `(\w+)", listed, re.M) + re.findall(r"Returns a `(\w+)", listed)
    assert sorted(names) == sorted(scheduler_service.__all__) == sorted(api.__all__)
    assert all(getattr(scheduler_service, name) is getattr(api, name) for name in names)


def test_nothing_heavy_is_imported_before_it_is_used(tmp_path):
    code = """
import sys, scheduler_service
assert "numpy" not in sys.modules
from scheduler_service import load_site, make_plan
assert "pandas" not in sys.modules
from scheduler_service import *
assert not {"wntr", "matplotlib"} & sys.modules.keys()
"""
    run_code(code, tmp_path)
