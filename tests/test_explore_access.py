"""Only whoever has the printed address reaches the explorer."""

import json
import os
import queue
import sys
import webbrowser
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from exploring import EQUATIONS, download, explorer, in_a_browser, request, watched

from evodyn._cli.explorer.opening import Opener

UPGRADE = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
UPGRADE |= {"Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA=="}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("access") / "private.txt"
    path.write_text(EQUATIONS)
    return path


@pytest.fixture(scope="module")
def address(path):
    with explorer(path) as address:
        yield address


@pytest.fixture
def launches(monkeypatch, tmp_path):
    """What a browser is asked to open."""
    opened = queue.Queue()
    monkeypatch.setattr(webbrowser, "get", lambda: None)
    monkeypatch.setattr(webbrowser, "open", opened.put)
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    return opened


def test_every_request_needs_the_secret(address):
    bare = address.partition("?")[0]
    posted = "start keep discard controls typeset commands commands.sh plot pip.csv".split()
    for wrong in bare, f"{bare}?token=", f"{bare}?token=%FF%C3%A9", address[:-1], f"{address}0":
        answers = [request(wrong, path) for path in ("/", "/main.js", "/api/alive", "/nothing")]
        answers += [request(wrong, f"/api/{name}", {}) for name in posted]
        answers += [request(wrong, "/api/watch", **UPGRADE)]
        for status, content in answers:
            assert status == 403 and b"address that evodyn explore printed" in content
            assert b"private.txt" not in content and address[-20:].encode() not in content
    assert request(address, "/api/watch", **UPGRADE)[0] == 101


def test_a_tunnel_may_end_on_another_port(address):
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert request(address, "/api/watch", **UPGRADE, **tunnel)[0] == 101
    status, page = request(address, "/", **tunnel)
    assert status == 200 and b"127.0.0.1" not in page


def test_a_bad_request_is_explained_and_not_logged_with_the_secret(address):
    assert request(address, "/%FF")[0] == 400
    for path, body in ("/api/discard", {"key": "../other"}), ("/api/keep", {"text": 1}):
        status, answer = request(address, path, body)
        assert status == 422 and "Reload the page" in json.loads(answer)["error"]


def test_two_explorers_have_their_own_secrets(address, path):
    with explorer(path) as other:
        crossed = f"{other.partition('?')[0]}?{urlsplit(address).query}"
        assert [request(one, "/")[0] for one in (address, other, crossed)] == [200, 200, 403]


@in_a_browser
def test_the_secret_is_in_no_cookie_link_or_download(browser, address, tmp_path):
    bare, _, secret = address.partition("?token=")
    with watched(browser, address, None) as page:
        referrers = []
        page.on("request", lambda one: "/api/" in one.url and referrers.append(one.headers))
        page.get_by_text("evodyn analyze").wait_for()
        page.reload()
        page.get_by_text("evodyn analyze").wait_for()
        assert page.url == bare and page.context.cookies() == []
        assert referrers and secret not in str(referrers) + page.inner_text("body")
        for label in "Download the model", "Download the commands":
            assert secret not in download(page, page.get_by_text(label), tmp_path).read_text()
    with watched(browser, bare, "Open the printed address") as page:
        assert "sigma" not in page.content()


def test_the_browser_is_given_a_private_file(launches):
    opener = Opener()
    opener.open("http://127.0.0.1:1/?token=secret0")
    argument = launches.get(timeout=10)
    assert argument == opener.path.as_uri() and "secret0" not in argument
    if sys.platform != "win32":
        assert os.stat(opener.path).st_mode & 0o077 == 0
    if sys.platform == "linux":  # where a sandboxed browser can read it
        assert opener.path.parent == Path.home() and not opener.path.name.startswith(".")
    opener.clear()
    assert not opener.path.exists()


@in_a_browser
def test_that_file_leads_to_the_page(browser, address, launches):
    opener, page = Opener(), browser.new_page()
    opener.open(address)
    page.goto(launches.get(timeout=10))
    page.get_by_label("Equations").wait_for()
    assert page.get_by_label("Equations").input_value() == EQUATIONS
    opener.clear()
    page.close()
