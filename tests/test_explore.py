"""The explorer's server and its page, on competition along a resource axis.

There K(x) = exp(−(x − c)² / 2) is the resident's density, x = c is singular and branches if σ < 1,
and a mutant y has fitness r (1 − exp(−(y − x)² / 2σ²) K(x) / K(y)).
"""

import asyncio
import json
import os
import shlex
import socket
import sys
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from exploring import (
    EQUATIONS,
    box,
    download,
    expect,
    explorer,
    first_view,
    in_a_browser,
    painted,
    request,
    settled,
    slider,
    spot,
    watched,
)
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._cli.explorer.panels import dynamics
from evodyn._cli.explorer.view import View
from evodyn._cli.explorer.workers import Worker

ODD = "<img> $(r)'"
MODEL = f"""
import jax.numpy as jnp
import evodyn as ed

def growth(trait, env, p):
    sigma, x = p["widths"][1], trait["x"]
    crowd = env.sum("N", lambda other, N: jnp.exp(-((x - other["x"]) ** 2) / (2 * sigma**2)) * N)
    return jnp.sqrt(p[{ODD!r}]) * (1 - crowd / jnp.exp(-((x - p["c"]) ** 2) / 2))

model = ed.Model(
    ed.Species("N", growth, 0.5, {{"x": ed.Trait(0.3, bounds=(-2, 2))}}),
    params={{"c": 0.0, "widths": [5, 0.7], {ODD!r}: 1, "many": jnp.arange(20.0), "top": jnp.inf}},
    time="continuous",
)
"""
SPAN = (-2, 2)


def fitness(x, y, c=0.0, sigma=0.7):
    return 1 - np.exp(-((y - x) ** 2) / (2 * sigma**2) - (x - c) ** 2 / 2 + (y - c) ** 2 / 2)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    path = tmp_path_factory.mktemp("explore") / "my model.py"
    path.write_text(MODEL)
    with explorer(path) as address:
        yield address


@pytest.fixture
def page(browser, address):
    with watched(browser, address) as page:
        yield page


@pytest.fixture(scope="module")
def view(address):
    return first_view(address)


def test_other_sites_are_refused(address, view):
    port = urlsplit(address).port
    for path, body in ("/", None), ("/api/start", {}), ("/api/controls", view):
        for host in f"127.0.0.1:{port}", f"localhost:{port}":
            assert request(address, path, body, Host=host)[0] == 200
            assert request(address, path, body, Host=host, Origin=f"http://{host}")[0] == 200
        for host in f"site.example:{port}", f"127.0.0.1.site.example:{port}":
            assert request(address, path, body, Host=host)[0] == 403
            assert request(address, path, body, Host=host, Origin=f"http://{host}")[0] == 403
        for origin in "http://site.example", "null", f"http://127.0.0.1:{port + 1}":
            assert request(address, path, body, Origin=origin)[0] == 403
    assert request(address, "/../server.py")[0] == 404


@pytest.mark.parametrize(
    "body, words",
    [
        ("{", "not JSON"),
        ("[]", "not a view"),
        ({"equations": "r = 1"}, "not a view"),
        ({"changes": [["widths", 2, 1]]}, "no entry 2"),
        ({"changes": [["x", 0, 3]]}, "out of its bounds"),
        ({"trait": "y"}, "no trait named 'y'"),
        ({"span": [1, 0]}, "lower value to a higher"),
    ],
)
def test_a_bad_request_is_explained(address, view, body, words):
    body = view | body if isinstance(body, dict) else body
    status, answer = request(address, "/api/plot", body)
    assert status == 422 and words in json.loads(answer)["error"]


def test_the_landscape_is_the_closed_form(address, view):
    view = view | {"changes": [["x", 0, -0.8], ["c", 0, 0.25], ["widths", 1, 1.5]]}
    panel = json.loads(request(address, "/api/landscape", view)[1])
    expected = fitness(-0.8, np.array(panel["mutants"]), 0.25, 1.5)
    np.testing.assert_allclose(panel["fitness"], expected, rtol=1e-7, atol=1e-9)
    assert "favours higher values: its gradient is 1.05" in panel["text"]


def test_mistakes_in_the_command(monkeypatch):
    def refusal(*arguments):
        result = CliRunner().invoke(app, ["explore", "levene", "--no-browser", *arguments])
        assert result.exit_code == 2
        return result.output

    assert "no trait named 'nothing'" in refusal("nothing")
    assert "--port must be" in refusal("--port", "70000")
    assert "out of its bounds" in refusal("--range", "0:1e6")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Give another with --port" in refusal("--port", str(taken.getsockname()[1]))
    monkeypatch.setitem(sys.modules, "tornado", None)
    assert 'pip install "evodyn[explore]"' in refusal()


def test_many_classes_are_summed():
    patches = range(8)
    text = "".join(f"dN{k}[i]/dt = N{k}[i] * (1 - N{k} / {k + 1})\n" for k in patches)
    text += "species N: " + ", ".join(f"N{k} = 0.5" for k in patches)
    ((line,),) = (one["lines"] for one in dynamics(View(None, 1e-8, 0, text))["charts"])
    logistic = [(k + 1) / (1 + (2 * k + 1) * np.exp(-line["times"])) for k in patches]
    np.testing.assert_allclose(line["values"], np.sum(logistic, axis=0), rtol=1e-6)
    assert line["values"][-1] == pytest.approx(36, rel=0.005)


def endless(sign):
    model = ed.load_model("gaussian_competition")
    while True:
        ed.attractor(model)
        sign.touch()


def test_a_worker_drops_unwanted_work_and_outlives_a_crash(tmp_path):
    async def story():
        worker = Worker()
        first = await worker.run(os.getpid)
        work = asyncio.ensure_future(worker.run(endless, tmp_path / "begun"))
        while not (tmp_path / "begun").exists():
            await asyncio.sleep(0.05)
        work.cancel()
        assert await worker.run(os.getpid) == first
        with pytest.raises(ed.EvodynError, match="process ended"):
            await worker.run(os._exit, 1)
        assert await worker.run(os.getpid) != first
        worker.pool.shutdown()

    asyncio.run(asyncio.wait_for(story(), 240))


@in_a_browser
def test_the_panels_follow_the_sliders_and_the_newest_wins(page):
    assert "x = 0 is a branching point" in page.inner_text("#strategies")
    assert page.locator("img").count() == 0 and box(page, ODD).input_value() == "1"
    for x, y in (-1, -0.5), (-1, -1.5), (0.1, 1), (0.1, -1), (1.5, 1.8):
        assert painted(page, x, y, SPAN) == (fitness(x, y) > 0)

    for value in "0.1", "0.9", "0.2", "0.5":
        slider(page, "c").fill(value)
    box(page, "widths[1]").fill("3")  # beyond the slider's end
    settled(page)
    assert (box(page, "c").input_value(), slider(page, "widths[1]").input_value()) == ("0.5", "3")
    assert "x = 0.5 is a continuously stable strategy" in page.inner_text("#strategies")
    assert f"N = {np.exp(-0.02):.4g}" in page.inner_text("#dynamics")
    for x, y in (-1, -0.5), (-1, -1.5), (0.1, 1.5), (0.1, -1), (1.5, 1):
        assert painted(page, x, y, SPAN) == (fitness(x, y, 0.5, 3) > 0)

    page.reload()
    settled(page)
    assert box(page, "c").input_value() == "0.5"
    page.get_by_text("Reset the sliders").click()
    settled(page)
    assert "x = 0 is a branching point" in page.inner_text("#strategies")


@in_a_browser
def test_a_late_answer_does_not_replace_a_newer(page):
    held = []
    page.route("**/api/strategies-draft?*", lambda route: held.append(route), times=1)
    with page.expect_request("**/api/strategies-draft?*"):
        box(page, "c").fill("-1")
    box(page, "c").fill("1")
    settled(page)
    held[0].fulfill(json={"strategies": [], "notes": ["Too late."]})
    page.wait_for_timeout(200)
    assert "x = 1 is a branching point" in page.inner_text("#strategies")


@in_a_browser
def test_a_click_picks_a_resident(page):
    page.mouse.click(*spot(page, -1.2, 0.5, SPAN))
    settled(page)
    picked = float(box(page, "x").input_value())
    assert picked == pytest.approx(-1.2, abs=0.02)
    assert f"favours higher values: its gradient is {-picked:.4g}" in page.inner_text("#landscape")
    assert f"N = {np.exp(-(picked**2) / 2):.4g}" in page.inner_text("#dynamics")
    assert page.inner_text("#fate") == f"From x = {picked:g}: x evolves to 0."
    assert page.locator("#landscape .chart, #trajectory .chart").count() == 2


@in_a_browser
def test_bad_values_leave_the_last_good_figures(page):
    box(page, "x").fill("7")
    assert "within the bounds, -2 to 2" in page.inner_text("#traits")
    box(page, ODD).fill("-1")
    settled(page, "Failed in part")
    assert "NaN" in page.inner_text("#dynamics .error")
    assert painted(page, -1, -0.5, SPAN) and page.locator("#dynamics .chart").count() == 1
    box(page, ODD).fill("1")
    settled(page)
    assert page.locator("main .error:visible").count() == 0


@in_a_browser
def test_the_downloaded_command_makes_the_downloaded_data(page, tmp_path, monkeypatch):
    box(page, "widths[1]").fill("1.25")
    box(page, ODD).fill("4")
    page.get_by_label("Entry of many").fill("13")
    box(page, "many[13]").fill("-2")
    settled(page)
    page.get_by_text("Zoom to strategies").click()
    figure = download(page, page.get_by_title("Download pip.png"), tmp_path)
    assert figure.read_bytes().startswith(b"\x89PNG")
    data = pd.read_csv(download(page, page.get_by_title("Download pip.csv"), tmp_path))
    assert (data.resident.min(), data.resident.max()) == (-0.4, 0.4)
    expected = 2 * fitness(data.resident, data.mutant, sigma=1.25)
    np.testing.assert_allclose(data.fitness, expected, atol=1e-8)

    script = download(page, page.get_by_text("Download the commands"), tmp_path).read_text()
    _, pip, _, explore = map(shlex.split, script.splitlines())
    assert explore[:2] == ["evodyn", "explore"] and explore[2:] == pip[2 : len(explore)]
    assert "12.0, -2.0, 14.0" in script
    (tmp_path / "again").mkdir()
    monkeypatch.chdir(tmp_path / "again")
    assert CliRunner().invoke(app, pip[1:]).exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("pip.csv"), data)


@in_a_browser
def test_editing_the_equations(browser, tmp_path):
    path = tmp_path / "competition.txt"
    path.write_text(EQUATIONS, newline="\r\n")
    with explorer(path, "--set", "sigma=1.5") as address, watched(browser, address) as page:
        text, mistake = page.get_by_label("Equations"), page.locator("#mistake")
        assert text.input_value() == EQUATIONS and page.locator("img").count() == 0
        expect(page.locator("#typeset math")).to_have_count(7)
        assert "x = 0 is a continuously stable" in page.inner_text("#strategies")

        text.fill(EQUATIONS.replace("2 * sigma", "2 * sigam"))
        mistake.wait_for()
        assert "sigma" in mistake.inner_text() and mistake.locator("mark").inner_text() == "sigam"
        third = page.locator("#lines div").nth(2)
        assert third.get_attribute("class") == "wrong"
        assert mistake.bounding_box()["y"] == pytest.approx(third.bounding_box()["y"], abs=2)
        assert painted(page, -1, -0.5, SPAN)
        box(page, "r").fill("2")  # The last good model still answers.
        settled(page, "Showing the last equations without a mistake")
        assert "its gradient is -0.6" in page.inner_text("#landscape") and mistake.is_visible()

        edited = EQUATIONS.replace("-x^2", "-(x - c)^2").replace("0.7", "0.6") + "c = 0.75\n"
        text.fill(edited)
        slider(page, "c").wait_for()
        settled(page)
        assert not mistake.is_visible()
        assert "x = 0.75 is a branching point" in page.inner_text("#strategies")
        assert [box(page, name).input_value() for name in ("r", "sigma")] == ["2", "0.6"]

        saved = download(page, page.get_by_text("Download the model"), tmp_path)
        script = download(page, page.get_by_text("Download the commands"), tmp_path).read_text()
    assert saved.read_text() == edited.replace("r = 1", "r = 2") and path.read_text() == EQUATIONS
    assert f"evodyn explore {saved.name} x --range=-2.0:2.0\n" in script
