"""Installed outside the checkout, the demo works as it does inside."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_a_fresh_environment(source, tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run(sys.executable, "-m", "venv", "env")
    pip, requirement = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("jdlm-*.whl")
    run(pip, "install", requirement)
    assert "1962-12-01" in run(tmp_path / "env/bin/jdlm", "demo")
    assert (tmp_path / "jdlm-demo.png").stat().st_size > 10_000
