"""Starting `evodyn explore`, and a browser for it."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@contextmanager
def explorer(*arguments, cwd=None):
    """The address of a running explorer, which must stop cleanly afterwards."""
    command = [sys.executable, "-m", "evodyn", "explore", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=cwd) as process:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0]
        finally:
            process.terminate()
            # The output ends only when the workers, which share it, have ended too.
            last = process.communicate(timeout=60)[0]
    assert (process.returncode, last) == (0, "Stopped.\n")


def find_chromium():
    names = filter(None, [os.environ.get("CHROMIUM"), "chromium", "chromium-browser"])
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
        yield browser
        browser.close()


@contextmanager
def watched(browser, address):
    """The page, which must raise no error and fetch nothing from elsewhere."""
    page, faults = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.set_default_timeout(240_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda one: address in one.url or faults.append(one.url))
    page.on("console", lambda one: "Security Policy" in one.text and faults.append(one.text))
    page.goto(address)
    settled(page)
    yield page
    page.close()
    assert faults == []


def settled(page, status="Up to date"):
    """Wait until every panel shows the present view."""
    page.get_by_text(status).wait_for()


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
