import json
import subprocess
import sys

import numpy as np
import pytest

import mdpcg
from mdpcg.cli import main


def test_the_demo_prints_a_table_for_planners(capsys):
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()
    (busiest,) = (line for line in lines if line.startswith("Midtown Center"))
    assert busiest.split()[2:5] == ["368", "300", "$14.24"]
    assert any("+$1.32 a driver before tolls, -$0.66 after" in line for line in lines)


def test_json_is_all_that_is_printed(manhattan):
    command = [sys.executable, "-m", "mdpcg", "demo", "--cap", "250", "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    best = mdpcg.minimum_tolls(manhattan.game, manhattan.idle_caps(250))
    assert report["toll_norm"] == pytest.approx(np.linalg.norm(best.tolls))
    assert report["revenue"] == pytest.approx(250 * best.tolls.sum())
    assert max(report["gap"], report["violation"]) < 1e-4


def test_a_cap_that_never_binds(capsys):
    assert main(["demo", "--cap", "1000"]) == 0
    assert "$0 collected in 0 of 63 zones" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("cap", "message"), [("100", "Raise --cap"), ("nan", "--cap is nan"), ("-1", "--cap is -1")]
)
def test_an_unusable_cap_gets_one_line(cap, message, capsys):
    assert main(["demo", f"--cap={cap}", "--json"]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
