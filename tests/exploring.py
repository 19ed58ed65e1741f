"""Starting `evodyn explore`, and a browser for it."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import pytest

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
EQUATIONS = """# </textarea><img> stays text
dN[i]/dt = r * N[i] * (1 - sum(C(x[i] - x[j]) * N[j]) / K(x[i]))
C(d) = exp(-d^2 / (2 * sigma^2))
K(x) = exp(-x^2 / 2)

species N = 0.5
trait x = 0.3 in [-2, 2]
r = 1
sigma = 0.7
"""


@contextmanager
def explorer(*arguments, cwd=None, edits=None):
    """The address of a running explorer, which must stop cleanly and never log its secret."""
    command = [sys.executable, "-m", "evodyn", "explore", *map(str, arguments), "--no-browser"]
    with TemporaryDirectory() as folder, open(os.path.join(folder, "log"), "w+") as log:
        env = os.environ | {"EVODYN_EDITS": str(edits or folder)}
        options = {"stdout": subprocess.PIPE, "stderr": log, "text": True, "cwd": cwd, "env": env}
        with subprocess.Popen(command, **options) as process:
            try:
                printed = process.stdout.readline()
                found = re.search(r"http://127\.0\.0\.1:\d+/\?token=(\w+)", printed)
                yield found[0]
            finally:
                process.terminate()
                # The output ends only when the workers, which share it, have ended too.
                last = process.communicate(timeout=60)[0]
                log.seek(0)
                print(logged := log.read(), file=sys.stderr)
    assert found[1] not in logged
    if sys.platform != "win32":  # There a process that is terminated has no last word.
        assert (process.returncode, last) == (0, "Stopped.\n")


def request(address, path, body=None, **headers):
    """The status and the content of an answer. The request has the address's secret, if any."""
    parts = urlsplit(address)
    connection = HTTPConnection("127.0.0.1", parts.port, timeout=240)
    body = json.dumps(body) if isinstance(body, dict) else body
    connection.request("GET" if body is None else "POST", f"{path}?{parts.query}", body, headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def first_view(address):
    """The view that a page would start from, as it sends it."""
    return json.loads(request(address, "/api/start", {})[1])["view"] | {"savedAs": "saved.txt"}


def find_chromium():
    names = filter(None, [os.environ.get("CHROMIUM"), "chromium", "chromium-browser"])
    return next(filter(None, map(shutil.which, names)), None)


in_a_browser = pytest.mark.skipif(
    not find_chromium(), reason="The explorer's page needs chromium on PATH, or named in CHROMIUM."
)


@contextmanager
def watched(browser, address, status="Up to date"):
    """The page, which must raise no error and fetch nothing from elsewhere."""
    page, faults = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.set_default_timeout(240_000)
    page.on("pageerror", lambda error: faults.append(error))
    ours = urlsplit(address).netloc
    page.on("request", lambda one: ours in one.url or faults.append(one.url))
    page.on("console", lambda one: "Security Policy" in one.text and faults.append(one.text))
    page.goto(address)
    if status:
        settled(page, status)
    yield page
    page.close()
    assert faults == []


def settled(page, status="Up to date"):
    """Wait until every panel shows the present view."""
    page.get_by_text(status).wait_for()


def expect(locator):
    """Playwright's assertions, with time enough for compiling."""
    from playwright import sync_api

    sync_api.expect.set_options(timeout=240_000)
    return sync_api.expect(locator)


def box(page, name):
    return page.get_by_role("spinbutton", name=name, exact=True)


def slider(page, name):
    return page.get_by_role("slider", name=name, exact=True)


def spot(page, resident, mutant, span):
    """Where a point of the invasibility plot is on the screen."""
    page.evaluate("scrollTo(0, 0)")
    area = page.evaluate("document.querySelector('#plot .area').getBoundingClientRect().toJSON()")
    across, up = ((value - span[0]) / (span[1] - span[0]) for value in (resident, mutant))
    return area["x"] + across * area["width"], area["y"] + (1 - up) * area["height"]


def painted(page, resident, mutant, span):
    """Whether the plot shows that this mutant invades."""
    under = "([x, y]) => document.elementsFromPoint(x, y).some((e) => e.matches('.invades'))"
    return page.evaluate(under, spot(page, resident, mutant, span))


def download(page, button, folder):
    with page.expect_download() as event:
        button.click()
    event.value.save_as(path := folder / event.value.suggested_filename)
    return path
