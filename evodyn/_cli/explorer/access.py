"""Who may reach the explorer: only its own page, and only with the secret.

The secret travels in each request's address. A cookie would go to every port of the host.
"""

import logging
import re
import secrets
from pathlib import Path
from typing import Any

from tornado.web import HTTPError, RequestHandler

from evodyn._cli.common import json_text

ADDRESS = "127.0.0.1"
PAGE = Path(__file__).parent / "page"
# Any port will do, since a tunnel to a cluster may end on another.
OUR_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
POLICY = (
    "default-src 'self'; script-src 'self' 'nonce-{}'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)
HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
NO_SECRET = (
    "This explorer is private. Open the whole address that evodyn explore printed, with its "
    "?token=. Each start prints a new one."
)


class Guarded(RequestHandler):
    """Refuses other users, and other sites: those that point their name here, or call across."""

    def set_default_headers(self) -> None:
        self.nonce = secrets.token_urlsafe(16)
        self.set_header("Content-Security-Policy", POLICY.format(self.nonce))
        for name, value in HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        if not self._from_our_page():
            self._refuse(f"The explorer answers only its own page, at {ADDRESS}.")
        elif not self._has_secret():
            self._refuse(NO_SECRET)
        else:  # By this the page tells its own server from a later one on the same port.
            self.set_header("Evodyn-Run", self.settings["run"])

    def reply(self, data: Any) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(json_text(data))

    def get_template_path(self) -> str:
        return str(PAGE)

    def log_exception(self, typ: Any, value: BaseException | None, tb: Any) -> None:
        """Tornado's own would write the address, with the secret."""
        if not isinstance(value, HTTPError):
            logging.error("The explorer could not answer %r.", self.request.path, exc_info=value)

    def _from_our_page(self) -> bool:
        host = self.request.headers.get("Host", "")
        ours = f"http://{host}"
        return bool(OUR_HOST.fullmatch(host)) and self.request.headers.get("Origin", ours) == ours

    def _has_secret(self) -> bool:
        given = self.request.query_arguments.get("token", [b""])[-1]
        return secrets.compare_digest(given, self.settings["secret"].encode())

    def _refuse(self, reason: str) -> None:
        self.set_status(403)
        if self.request.path == "/":
            self.render("refused.html", reason=reason, nonce=self.nonce)
        else:
            self.reply({"error": reason})
