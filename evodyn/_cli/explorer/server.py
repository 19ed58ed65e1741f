"""The web server: the page, and the answers to its requests."""

import asyncio
import json
import logging
import re
import secrets
import signal
import threading
import warnings
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from evodyn._cli.common import json_text
from evodyn._cli.explorer.downloads import commands, edited_name, file_of
from evodyn._cli.explorer.view import View, controls
from evodyn._cli.explorer.workers import Worker, stop_all
from evodyn._errors import EvodynError, ModelError

ADDRESS = "127.0.0.1"
PAGE = Path(__file__).parent / "page"
LARGEST_REQUEST = 2**24  # bytes
# Any port will do, since a tunnel to a cluster may end on another.
OUR_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guarded(RequestHandler):
    """Refuses other sites: those that point their own name here, and those that call across."""

    def set_default_headers(self) -> None:
        for name, value in HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        host = self.request.headers.get("Host", "")
        ours = f"http://{host}"
        if not OUR_HOST.fullmatch(host) or self.request.headers.get("Origin", ours) != ours:
            self.set_status(403)
            self.reply({"error": f"The explorer answers only its own page, at {ADDRESS}."})

    def reply(self, data: Any) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(json_text(data))

    @property
    def first(self) -> View:
        return self.settings["view"]


class Page(Guarded):
    def get(self, name: str) -> None:
        files = {path.name: path for path in PAGE.iterdir() if path.suffix in TYPES}
        if (path := files.get(name or "index.html")) is None:
            raise HTTPError(404)
        self.set_header("Content-Type", f"{TYPES[path.suffix]}; charset=utf-8")
        self.finish(path.read_bytes())


class Start(Guarded):
    def get(self) -> None:
        names = {"name": Path(self.first.name).name, "editedName": edited_name(self.first)}
        self.reply({**names, "run": self.settings["run"], "view": self.first.for_the_page()})


class Question(Guarded):
    """A request about a view. The work on it stops when the page hangs up."""

    work: asyncio.Future[Any] | None = None

    async def answer(self, view: View, *path: str) -> Any:
        raise NotImplementedError

    async def post(self, *path: str) -> None:
        try:
            self.work = asyncio.ensure_future(self.answer(self._view(), *path))
            answer = await self.work
        except asyncio.CancelledError:
            return
        except EvodynError as error:
            self.set_status(422)
            answer = {"error": str(error), "line": getattr(error, "line", None)}
        except Exception as error:
            logging.exception("The explorer could not answer %s.", self.request.path)
            self.set_status(500)
            answer = {"error": f"{type(error).__name__}: {error}"}
        if isinstance(answer, bytes):
            self.set_header("Content-Type", "application/octet-stream")
            self.finish(answer)
        else:
            self.reply(answer)

    def _view(self) -> View:
        try:
            return self.first.updated(json.loads(self.request.body))
        except (ValueError, RecursionError):
            raise ModelError("The request is not JSON. Reload the page.") from None

    def on_connection_close(self) -> None:
        if self.work:
            self.work.cancel()

    def worker(self, result: str) -> Worker:
        """Each result has its one process, so its kernels are compiled once."""
        ecology, evolution = self.settings["workers"]
        return evolution if result in ("strategies", "trajectory", "pip") else ecology


class Controls(Question):
    async def answer(self, view: View, *path: str) -> Any:
        return await asyncio.to_thread(controls, view)


class Panel(Question):
    async def answer(self, view: View, *path: str) -> Any:
        name, draft = path
        return await self.worker(name).run(_panel, view, name, bool(draft))


class Commands(Question):
    async def answer(self, view: View, *path: str) -> Any:
        edited = view.equations != self.first.equations
        return await self.worker("commands").run(_checked, commands, view, edited)


class Download(Question):
    async def answer(self, view: View, *path: str) -> Any:
        return await self.worker(path[0]).run(_checked, file_of, view, *path)


def _checked(job: Callable[..., Any], view: View, *arguments: Any) -> Any:
    return job(view.checked(), *arguments)


def _panel(view: View, name: str, draft: bool) -> dict[str, Any]:
    from evodyn._cli.explorer.panels import PANELS  # Only a worker needs its slow imports.

    with warnings.catch_warnings(record=True) as caught:
        panel = PANELS[name + "-draft" * draft](view.checked())
    cautions = (str(one.message) for one in caught if one.category in (UserWarning, RuntimeWarning))
    return panel | {"cautions": list(dict.fromkeys(cautions))}


ROUTES: Any = [
    (r"/api/start", Start),
    (r"/api/controls", Controls),
    (r"/api/commands", Commands),
    (r"/api/(dynamics|landscape|trajectory)()", Panel),
    (r"/api/(plot|strategies)(-draft)?", Panel),
    (r"/api/(pip|dynamics|trajectory)\.(png|pdf|svg|csv|nc)", Download),
    (r"/(.*)", Page),
]


def serve(view: View, port: int, announce: Callable[[str], None], *, browser: bool) -> None:
    """Serve the page until Ctrl-C. Port 0 is any free one."""
    try:
        sockets = bind_sockets(port, ADDRESS)
    except OSError as error:
        raise ModelError(
            f"Port {port} cannot be used: {error.strerror}. Give another with --port, or leave "
            "that out for a free one."
        ) from None
    address = f"http://{ADDRESS}:{sockets[0].getsockname()[1]}/"

    async def run() -> None:
        app = Application(
            ROUTES,
            view=view,
            workers=(Worker(), Worker()),
            run=secrets.token_hex(8),
            log_function=lambda _: None,
        )
        HTTPServer(app, max_body_size=LARGEST_REQUEST).add_sockets(sockets)
        stopped, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopped.set))
        announce(address)
        if browser:  # A browser in a terminal would keep this thread.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        await stopped.wait()

    try:
        asyncio.run(run())
    finally:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        stop_all()
