"""Surveys across processes: killed and resumed, and on a local dask cluster that loses a worker."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from noisy_models import telegraph
from survey_models import ideal_free
from typer.testing import CliRunner
from zoo import logistic, shipped

import evodyn as ed
from evodyn._cli.app import app

OVER = {"lambda_H": np.linspace(2, 10, 128), "n": np.linspace(3, 30, 128)}
SCRIPT = """
import sys
import numpy as np
from survey_models import ideal_free
import evodyn as ed

over = {"lambda_H": np.linspace(2, 10, 128), "n": np.linspace(3, 30, 128)}
model = ed.load_model("van_baalen_rigid")
ed.survey(model, over, derive=ideal_free, store=sys.argv[1], chunk_size=64)
"""


@pytest.fixture(scope="module")
def whole():
    return ed.survey(shipped("van_baalen_rigid"), OVER, derive=ideal_free)


def test_a_killed_survey_resumes_to_the_same_numbers(whole, tmp_path):
    process = subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], cwd=Path(__file__).parent)
    try:
        while len(list(tmp_path.glob("*.chunk"))) < 5:
            assert process.poll() is None
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.chunk")}
    assert len(kept) < 256
    resumed = ed.survey(shipped("van_baalen_rigid"), OVER, derive=ideal_free, store=tmp_path)
    xr.testing.assert_identical(resumed, whole)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_two_workers_give_the_same_numbers(whole, client):
    found = ed.survey(shipped("van_baalen_rigid"), OVER, derive=ideal_free, client=client)
    xr.testing.assert_identical(found, whole)


def test_a_result_is_saved_while_the_client_is_open(whole, client, tmp_path):
    ed.save(whole, tmp_path / "survey.nc")
    xr.testing.assert_identical(ed.load(tmp_path / "survey.nc"), whole)


def test_an_invasibility_plot_on_the_cluster(client):
    values = np.array([1.5, 2.0, 2.5])
    plot = ed.pairwise_invasibility(logistic, "x", values, client=client)
    np.testing.assert_allclose(plot.fitness, np.log(values / values[:, None]), atol=1e-10)


def test_a_seed_repeats_noise_on_the_cluster(client):
    model, over = shipped("patch_selection"), {"x": np.linspace(0.2, 0.8, 6)}
    here, there = (ed.survey(model, over, seed=3, client=one) for one in (None, client))
    xr.testing.assert_identical(here, there)
    model = telegraph()
    here, there = (
        ed.pairwise_invasibility(model, "x", [0.4, 0.5], seed=3, client=one)
        for one in (None, client)
    )
    xr.testing.assert_identical(here, there)


def test_the_command_uses_a_scheduler(client):
    line = f"survey van_baalen_rigid n=10:20:3 --scheduler {client.scheduler.address} --json"
    report = json.loads(CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout)
    assert report["values"]["mean_N"][0] == pytest.approx(11.233138419)


def test_a_lost_worker_and_a_model_that_workers_cannot_import(client, tmp_path):
    (tmp_path / "private_rates.py").write_text("def rate(r, N):\n    return r - N\n")
    (tmp_path / "mine.py").write_text(
        "import evodyn as ed\nimport private_rates\n"
        "def growth(trait, env, p):\n    return private_rates.rate(p['r'], env.total('N'))\n"
        "model = ed.Model(ed.Species('N', growth, 1), time='continuous', params={'r': 1})\n"
    )
    died = tmp_path / "died"

    def measure(model):
        r = float(model.params["r"])
        if r == 20 and not died.exists():
            died.touch()
            os._exit(1)
        return {"twice": 2 * r, "pid": os.getpid()}

    model = ed.load_model(tmp_path / "mine.py")
    found = ed.survey(model, {"r": range(40)}, measure, client=client, store=tmp_path / "store")
    assert died.exists() and not found.failed.any()
    assert (found.twice == 2 * found.r).all() and (found.pid != os.getpid()).all()


def test_workers_do_not_keep_an_earlier_survey(client, tmp_path):
    """The same job is sent twice, but the file that it reads when it is traced has changed."""
    path = tmp_path / "factor.txt"

    def measure(model):
        return {"y": float(path.read_text()) * model.params["r"]}

    model = shipped("gaussian_competition")
    for factor in 2, 3, 4:
        path.write_text(str(factor))
        found = ed.survey(model, {"r": range(8)}, measure, client=client, chunk_size=1)
        assert (found.y == factor * found.r).all()
