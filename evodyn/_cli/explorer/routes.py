"""The page, and the answers to its requests."""

import asyncio
import json
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tornado.ioloop import PeriodicCallback
from tornado.web import HTTPError
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from evodyn._cli.explorer.access import PAGE, Guarded
from evodyn._cli.explorer.downloads import commands, file_of, script
from evodyn._cli.explorer.edits import Edits, plain_stem
from evodyn._cli.explorer.versions import Version
from evodyn._cli.explorer.view import View, controls
from evodyn._cli.explorer.workers import Worker
from evodyn._errors import EvodynError, ModelError
from evodyn._model.equations.typeset import mathml

TYPES = {".css": "text/css", ".js": "text/javascript"}
LOOK_AGAIN = 1000  # milliseconds between looks at the disk


class Handler(Guarded):
    @property
    def first(self) -> View:
        return self.settings["view"]

    @property
    def edits(self) -> Edits:
        return self.settings["edits"]


class Page(Handler):
    def get(self) -> None:
        self.settings["opener"].clear()
        query = f"?token={self.settings['secret']}"
        imports = {f"./{path.name}": f"./{path.name}{query}" for path in PAGE.glob("*.js")}
        self.render("index.html", query=query, imports=imports, nonce=self.nonce)


class Asset(Handler):
    def get(self, name: str) -> None:
        files = {path.name: path for path in PAGE.iterdir() if path.suffix in TYPES}
        if (path := files.get(name)) is None:
            raise HTTPError(404)
        self.set_header("Content-Type", f"{TYPES[path.suffix]}; charset=utf-8")
        self.finish(path.read_bytes())


class Alive(Handler):
    def get(self) -> None:
        self.reply({})


class Watch(Handler, WebSocketHandler):
    """Tells the page what is on the disk, and by closing that the server has gone."""

    timer: PeriodicCallback | None = None

    def open(self, *args: str, **kwargs: str) -> None:
        self.timer = PeriodicCallback(self._tell, LOOK_AGAIN)
        self.timer.start()

    def _tell(self) -> None:
        with suppress(WebSocketClosedError):
            self.write_message({"stamp": self.first.file.stamp(), "edits": self.edits.keys()})

    def on_message(self, message: str | bytes) -> None:
        """The page sends none."""

    def on_close(self) -> None:
        if self.timer:
            self.timer.stop()


class Question(Handler):
    """A request whose mistakes are explained. The work on it stops when the page hangs up."""

    work: asyncio.Future[Any] | None = None

    async def answer(self, *path: str) -> Any:
        raise NotImplementedError

    async def post(self, *path: str) -> None:
        try:
            self.work = asyncio.ensure_future(self.answer(*path))
            answer = await self.work
        except asyncio.CancelledError:
            return
        except EvodynError as error:
            self.set_status(422)
            answer = {"error": str(error), "line": getattr(error, "line", None)}
        except Exception as error:
            self.log_exception(*sys.exc_info())
            self.set_status(500)
            answer = {"error": f"{type(error).__name__}: {error}"}
        if isinstance(answer, bytes):
            self.set_header("Content-Type", "application/octet-stream")
            self.finish(answer)
        else:
            self.reply(answer)

    def sent(self) -> Any:
        try:
            return json.loads(self.request.body)
        except (ValueError, RecursionError):
            raise ModelError("The request is not JSON. Reload the page.") from None

    def text(self, field: str) -> str:
        sent = self.sent()
        if not isinstance(sent, dict) or not isinstance(sent.get(field), str):
            raise ModelError(f"The request has no text for {field!r}. Reload the page.")
        return sent[field]

    def view(self) -> View:
        return self.first.updated(self.sent())

    def on_connection_close(self) -> None:
        if self.work:
            self.work.cancel()

    def worker(self, result: str) -> Worker:
        """Each result has its one process, so its kernels are compiled once."""
        ecology, evolution = self.settings["workers"]
        return evolution if result in ("strategies", "trajectory", "pip") else ecology


class Start(Question):
    """Each loading of the page reads the model's file again."""

    async def answer(self, *path: str) -> Any:
        file = self.first.file
        problem = None
        stamp = file.stamp()
        try:
            version = await asyncio.to_thread(file.read)
        except EvodynError as error:
            version = Version()
            problem = str(error)
        return {
            "name": file.path.name if file.path.stem != file.name else file.name,
            "stem": plain_stem(file.path),
            "stamp": stamp,
            "problem": problem,
            "view": self.first.of(version).for_the_page(),
            "edits": self.edits.listed(version.equations),
        }


class Keep(Question):
    async def answer(self, *path: str) -> Any:
        return {"key": self.edits.keep(self.text("text"), self.text("original"))}


class Discard(Question):
    async def answer(self, *path: str) -> Any:
        self.edits.discard(self.text("key"))
        return {}


class Controls(Question):
    async def answer(self, *path: str) -> Any:
        return await asyncio.to_thread(controls, self.view())


class Typeset(Question):
    async def answer(self, *path: str) -> Any:
        return {"mathml": await asyncio.to_thread(mathml, self.text("equations"))}


class Panel(Question):
    async def answer(self, *path: str) -> Any:
        name, draft = path
        return await self.worker(name).run(_panel, self.view(), name, bool(draft))


class Commands(Question):
    async def answer(self, *path: str) -> Any:
        job = script if path[0] else commands
        return await self.worker("commands").run(_checked, job, self.view(), self.text("savedAs"))


class Download(Question):
    async def answer(self, *path: str) -> Any:
        return await self.worker(path[0]).run(_checked, file_of, self.view(), *path)


def _checked(job: Callable[..., Any], view: View, *arguments: Any) -> Any:
    return job(view.checked(), *arguments)


def _panel(view: View, name: str, draft: bool) -> dict[str, Any]:
    from evodyn._cli.explorer.panels import PANELS  # Only a worker needs its slow imports.

    with warnings.catch_warnings(record=True) as caught:
        panel = PANELS[f"{name}-draft" if draft else name](view.checked())
    cautions = (str(one.message) for one in caught if one.category in (UserWarning, RuntimeWarning))
    return panel | {"cautions": list(dict.fromkeys(cautions))}


ROUTES: Any = [
    (r"/", Page),
    (r"/api/start", Start),
    (r"/api/alive", Alive),
    (r"/api/watch", Watch),
    (r"/api/keep", Keep),
    (r"/api/discard", Discard),
    (r"/api/controls", Controls),
    (r"/api/typeset", Typeset),
    (r"/api/commands(\.sh)?", Commands),
    (r"/api/(dynamics|landscape|trajectory)()", Panel),
    (r"/api/(plot|strategies)(-draft)?", Panel),
    (r"/api/(pip|dynamics|trajectory)\.(png|pdf|svg|csv|nc)", Download),
    (r"/(.*)", Asset),
]
