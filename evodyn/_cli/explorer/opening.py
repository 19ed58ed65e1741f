"""Opening a browser without the secret among its arguments, which every user can list."""

import sys
import tempfile
import threading
import webbrowser
from contextlib import suppress
from html import escape
from pathlib import Path

REDIRECT = """<!doctype html>
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url={0}">
<title>evodyn</title>
<a href="{0}">Open the explorer</a>
"""


class Opener:
    """Gives the browser a private file, which leads on to the address."""

    path: Path | None = None

    def open(self, address: str) -> None:
        try:
            webbrowser.get()
            self.path = _private_file(REDIRECT.format(escape(address)))
        except (webbrowser.Error, OSError):
            print("No browser could be opened. Paste that address into one.", file=sys.stderr)
            return
        print("If no page opens, paste that address into a browser.", file=sys.stderr)
        # A browser in a terminal would keep this thread.
        threading.Thread(target=webbrowser.open, args=(self.path.as_uri(),), daemon=True).start()

    def clear(self) -> None:
        """Remove the file, once it has served."""
        if self.path:
            with suppress(OSError):
                self.path.unlink()


def _private_file(content: str) -> Path:
    if sys.platform == "linux":  # A snap, such as Ubuntu's Firefox, sees no /tmp or hidden folder.
        with suppress(OSError, RuntimeError):
            return _written(content, Path.home())
    return _written(content, None)


def _written(content: str, folder: Path | None) -> Path:
    descriptor, name = tempfile.mkstemp(".html", "evodyn-explore-", folder)
    with open(descriptor, "w", encoding="utf-8") as file:
        file.write(content)
    return Path(name)
