"""Starting the web server, and stopping it."""

import asyncio
import secrets
import signal
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application

from evodyn._cli.explorer.access import ADDRESS
from evodyn._cli.explorer.edits import Edits
from evodyn._cli.explorer.opening import Opener
from evodyn._cli.explorer.routes import ROUTES
from evodyn._cli.explorer.view import View
from evodyn._cli.explorer.workers import Worker, stop_all
from evodyn._errors import ModelError

LARGEST_REQUEST = 2**24  # bytes


def serve(view: View, port: int, announce: Callable[[str], None], *, browser: bool) -> None:
    """Serve the page until Ctrl-C. Port 0 is any free one."""
    try:
        sockets = bind_sockets(port, ADDRESS)
    except OSError as error:
        raise ModelError(
            f"Port {port} cannot be used: {error.strerror}. Give another with --port, or leave "
            "that out for a free one."
        ) from None
    secret = secrets.token_hex(24)
    opener = Opener()
    address = f"http://{ADDRESS}:{sockets[0].getsockname()[1]}/?token={secret}"

    async def run() -> None:
        app = Application(
            ROUTES,
            view=view,
            workers=(Worker(), Worker()),
            edits=Edits(view.file.path),
            opener=opener,
            secret=secret,
            run=secrets.token_hex(16),
            log_function=lambda _: None,
        )
        HTTPServer(app, max_body_size=LARGEST_REQUEST).add_sockets(sockets)
        stopped, loop = asyncio.Event(), asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(1))  # Models are loaded one at a time.
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopped.set))
        announce(address)
        if browser:
            opener.open(address)
        await stopped.wait()

    try:
        asyncio.run(run())
    finally:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        opener.clear()
        stop_all()
