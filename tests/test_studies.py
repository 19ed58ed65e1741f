"""The claims of the studies hold on their coarse grids."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "studies"
# These two optimise for long even on coarse grids, and are left to `make studies`.
STUDIES = sorted(set(FOLDER.glob("[!_]*.py")) - {FOLDER / "design.py", FOLDER / "inference.py"})


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.stem)
def test_the_claims_hold(study, tmp_path):
    command = [sys.executable, study, "--quick", "--out", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert list(tmp_path.glob("*.png"))
