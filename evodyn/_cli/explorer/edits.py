"""Edited equations, kept in files that only their user can read.

A browser's storage would not do: it belongs to a port, which anyone may be the next to use.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from evodyn._cli.explorer.versions import digest
from evodyn._errors import ModelError
from evodyn._numerics.atomic import replacing

_KEY = re.compile(r"[0-9a-f]{16}-[0-9a-f]{16}")


class Edits:
    """Those of one model file. Each text has a key that is made from it, and from the equations
    that it was edited from, so that tabs and explorers never write over one another."""

    def __init__(self, model: Path) -> None:
        root = os.environ.get("EVODYN_EDITS") or user_state_path("evodyn", False) / "edits"
        self.folder = Path(root, f"{plain_stem(model)}-{digest(ascii(str(model.resolve())))}")

    def keep(self, text: str, original: str) -> str:
        """Write down a text that was edited from the `original` equations, and return its key."""
        key = f"{digest(original)}-{digest(text)}"
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            self.folder.chmod(0o700)
            with replacing(self._path(key)) as file:
                file.write(text.encode(errors="replace"))
        except OSError as error:
            raise ModelError(
                f"{self.folder} cannot be written to: {error.strerror}. Name another folder in "
                "the environment variable EVODYN_EDITS."
            ) from None
        return key

    def discard(self, key: str) -> None:
        self._path(key).unlink(missing_ok=True)

    def keys(self) -> list[str]:
        with suppress(OSError):
            return sorted(one.stem for one in self.folder.glob("*.txt") if _KEY.fullmatch(one.stem))
        return []

    def listed(self, equations: str | None) -> list[dict[str, Any]]:
        """The texts that differ from the file's `equations`, newest first.

        One `fits` if it was edited from just these equations.
        """
        found = []
        for key in self.keys():
            with suppress(FileNotFoundError):  # Another explorer has just replaced it.
                path = self._path(key)
                text = path.read_text("utf-8", errors="replace")
                fits = equations is not None and key.startswith(digest(equations))
                found.append({"key": key, "text": text, "time": path.stat().st_mtime, "fits": fits})
        differing = [one for one in found if one["text"] != equations]
        return sorted(differing, key=lambda one: one["time"], reverse=True)

    def _path(self, key: str) -> Path:
        if not _KEY.fullmatch(key):
            raise ModelError("The request names no edits of this model. Reload the page.")
        return self.folder / f"{key}.txt"


def plain_stem(model: Path) -> str:
    """A model's name, as part of a file's name on any system."""
    return re.sub(r"[^\w-]", "_", model.stem)[:50]
