"""The explorer loses no edits, and says when its server or the model's file has changed."""

import json
import sys
from urllib.parse import urlsplit

import pytest
from exploring import (
    EQUATIONS,
    box,
    download,
    expect,
    explorer,
    first_view,
    in_a_browser,
    request,
    settled,
    watched,
)

from evodyn._cli.explorer.edits import Edits

EDITED = EQUATIONS + "mine = 5\n"
PYTHON = """
import evodyn as ed
from rates import PEAK

model = ed.Model.from_fitness(
    lambda y, x, p: -((y["x"] - PEAK - p["c"]) ** 2), {"x": ed.Trait(0.3, (-2, 2))}, {"c": 0.0}
)
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.txt"
    path.write_text(EQUATIONS)
    return path


def editor(page):
    return page.get_by_label("Equations")


def edit(page, text):
    """Type a text, and wait until the server has kept it."""
    editor(page).fill(text)
    while would_ask(page):
        page.wait_for_timeout(20)


def would_ask(page):
    """Whether the page would ask before it is left."""
    return not page.evaluate("dispatchEvent(new Event('beforeunload', { cancelable: true }))")


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def test_edits_are_private_and_belong_to_one_file(tmp_path, monkeypatch):
    monkeypatch.setenv("EVODYN_EDITS", str(tmp_path / "edits"))
    edits = Edits(tmp_path / "a" / "model.txt")
    edits.keep(EDITED, EQUATIONS)
    assert [(one["text"], one["fits"]) for one in edits.listed(EQUATIONS)] == [(EDITED, True)]
    assert [one["fits"] for one in edits.listed("another model")] == [False]
    assert edits.listed(EDITED) == Edits(tmp_path / "b" / "model.txt").listed(EQUATIONS) == []
    if sys.platform != "win32":
        assert edits.folder.stat().st_mode & 0o077 == 0


@in_a_browser
def test_edits_outlive_the_tab_and_the_server(browser, path, tmp_path):
    edits, other = tmp_path / "edits", tmp_path / "other.txt"
    other.write_text(EQUATIONS.replace("0.7", "1.9"))
    page = browser.new_page()
    with explorer(path, edits=edits) as address:
        port = urlsplit(address).port
        with watched(browser, address, None) as closed:
            edit(closed, EDITED + "half a li")
            closed.reload()
            expect(editor(closed)).to_have_value(EDITED + "half a li")
            expect(closed.locator("#alerts")).to_contain_text("Your edits have a mistake")
            edit(closed, EDITED)
        page.goto(address)
        expect(page.locator("#notices")).to_contain_text("This page shows your edits")
        expect(box(page, "mine")).to_have_value("5")
        stored = page.evaluate("JSON.stringify([sessionStorage, localStorage])")
        assert "mine" not in stored
    expect(page.locator("#alerts")).to_contain_text("Your edits are kept")
    assert len(list(edits.rglob("*.txt"))) == 1

    sent = []
    page.on("request", lambda one: one.post_data and sent.append(one.url))
    with explorer(other, "--port", port, edits=edits) as address:
        expect(page.locator("#alerts")).to_contain_text("another now has its port")
        box(page, "sigma").fill("1.3")
        saved = download(page, page.get_by_text("Download my edits"), tmp_path)
        assert saved.read_text() == EDITED.replace("0.7", "1.3")
        editor(page).fill(EDITED + "# later")
        assert would_ask(page) and "only in this tab" in page.inner_text("#alerts")
        assert page.inner_text("#status") == "Not connected" and sent == []
        editor(page).fill(EDITED)
        with watched(browser, address, None) as new:
            expect(editor(new)).to_have_value(other.read_text())
            assert new.inner_text("#notices") == ""

    with explorer(path, "--port", port, edits=edits) as address:
        page.reload()
        page.get_by_text("Open the printed address").wait_for()
        page.goto(address)
        expect(editor(page)).to_have_value(EDITED)
    page.close()
    assert path.read_text() == EQUATIONS


@in_a_browser
def test_a_changed_file_and_edits_are_both_kept(browser, path, tmp_path):
    with explorer(path, "--set", "r=3") as address, watched(browser, address, None) as page:
        box(page, "x").fill("1")
        path.write_text(EQUATIONS.replace("0.7", "1.4"))
        expect(page.locator("#alerts")).to_contain_text("model.txt has changed on disk")
        press(page, "Reload")
        expect(box(page, "sigma")).to_have_value("1.4")
        assert [box(page, name).input_value() for name in "xr"] == ["1", "3"]

        edit(page, EDITED)
        path.write_text(third := EQUATIONS.replace("0.7", "1.6"))
        page.reload()
        expect(page.locator("#notices")).to_contain_text("has changed since you edited it here")
        assert editor(page).input_value() == third
        press(page, "Use these edits")
        expect(box(page, "mine")).to_have_value("5")
        page.reload()
        expect(editor(page)).to_have_value(EDITED)
        press(page, "Use the file's equations")
        expect(box(page, "sigma")).to_have_value("1.6")

        path.unlink()
        page.reload()
        expect(page.locator("#alerts")).to_contain_text("model.txt is gone")
        saved = download(page, page.get_by_text("Download these edits"), tmp_path)
        assert saved.read_text() == EDITED
        page.once("dialog", lambda dialog: dialog.accept())
        press(page, "Discard")
        expect(page.locator("#notices")).to_have_text("")

        path.write_text(EQUATIONS.replace("2 * sigma", "2 * sigam"))
        page.reload()
        expect(page.locator("#alerts")).to_contain_text("model.txt has a mistake")
        assert page.inner_text("#mistake mark") == "sigam" and page.inner_text("#notices") == ""
        edit(page, EQUATIONS)
        settled(page)
        assert "x = 0 is a branching point" in page.inner_text("#strategies")


@in_a_browser
def test_two_tabs_keep_their_own_edits(browser, path):
    with explorer(path) as address, watched(browser, address, None) as one:
        edit(one, EDITED)
        with watched(browser, address, None) as two:
            expect(editor(two)).to_have_value(EDITED)
            with one.expect_response("**/api/keep?*"):
                edit(two, EQUATIONS + "other = 2")
            for page, text in (one, EDITED), (two, EQUATIONS + "other = 2"):
                page.reload()
                expect(editor(page)).to_have_value(text)


@in_a_browser
def test_edits_that_cannot_be_kept_are_guarded(browser, path):
    with explorer(path, edits=path) as address, watched(browser, address, None) as page:
        editor(page).fill(EDITED)
        expect(page.locator("#alerts")).to_contain_text("Your edits are only in this tab")
        assert "EVODYN_EDITS" in page.inner_text("#alerts") and would_ask(page)


@in_a_browser
def test_a_page_goes_on_when_its_connection_returns(browser, path):
    with explorer(path) as address:
        page = browser.new_page()
        page.add_init_script(
            "window.WebSocket = class extends WebSocket {"
            "  constructor(address) { super(address); window.socket = this; }"
            "}"
        )
        page.goto(address)
        box(page, "sigma").wait_for()
        page.route("**/api/alive?*", lambda route: route.abort())
        page.evaluate("socket.close()")
        settled(page, "Not connected")
        editor(page).fill(EDITED.replace("0.7", "1.3"))
        page.unroute("**/api/alive?*")
        expect(page.locator("#strategies")).to_contain_text("continuously stable")
        expect(page.locator("#status")).to_have_text("Up to date")
        assert page.inner_text("#alerts") == ""
        page.wait_for_timeout(1500)
        assert not would_ask(page)
        page.close()


@in_a_browser
def test_a_python_model_is_read_again(browser, tmp_path):
    path, rates = tmp_path / "peak.py", tmp_path / "rates.py"
    path.write_text(PYTHON)
    rates.write_text("PEAK = 0.5")
    with explorer(path) as address, watched(browser, address) as page:
        old = first_view(address)
        box(page, "c").fill("0.25")
        expect(page.locator("#strategies")).to_contain_text("x = 0.75 is")
        rates.write_text("PEAK = 1.5")
        page.reload()
        expect(page.locator("#strategies")).to_contain_text("x = 1.75 is")
        still = json.loads(request(address, "/api/strategies", old)[1])
        assert still["strategies"][0]["at"] == pytest.approx(0.5)

        for code, words in ("1 / 0", "line 1 could not"), ("raise SystemExit", "calls exit"):
            path.write_text(code)
            page.reload()
            expect(page.locator("#alerts")).to_contain_text(words)
            assert page.inner_text("#status") == "No model"
