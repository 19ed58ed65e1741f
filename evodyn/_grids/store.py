"""A folder of finished chunks, from which a survey resumes.

`survey.json` says what the survey is. Every other file is one chunk: a line with its checksum,
then JSON. A file appears whole or not at all, and one that is damaged later is computed again.
"""

import base64
import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._grids.pieces import Piece
from evodyn._numerics.atomic import UNFINISHED, replacing

MANIFEST = "survey.json"
VERSIONS = "evodyn's version", "JAX's version"
CONTENTS = "what its functions hold"
FIRST_RULES = "the model (its rules, as this JAX compiles them)"  # in stores without JAX's version


class Store:
    """The folder at `path`, made if need be, and refused if it holds another survey.

    A `foreign` one was made by other versions, which fingerprint a model's rules in another way.
    In an `altered` one, the user's functions held other contents, which may or may not matter.
    """

    def __init__(self, path: Any, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ModelError(f"store must be the path of a folder, not {path!r}.")
        self._folder, self.name = Path(path).expanduser().absolute(), repr(os.fspath(path))
        if self._folder.exists() and not self._folder.is_dir():
            raise ModelError(f"The store {self.name} is a file. Give the path of a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._manifest, self._identity = self._folder / MANIFEST, identity
        self.foreign = self.altered = False
        if self._manifest.exists():
            self._compare(identity)
        elif any(not one.name.startswith(".") for one in self._folder.iterdir()):
            raise ModelError(
                f"The folder {self.name} holds other files, and no {MANIFEST}. Give store= a new "
                "or empty folder."
            )
        else:
            self._describe(identity)
        for draft in self._folder.glob(f".*{UNFINISHED}"):
            with suppress(OSError):  # A fresh one may belong to a run that is still going.
                if time.time() - draft.stat().st_mtime > 600:
                    draft.unlink()

    def _describe(self, identity: dict[str, str]) -> None:
        with replacing(self._manifest) as file:
            file.write(json.dumps(identity, indent=1).encode())
        self._stored = identity

    def _compare(self, identity: dict[str, str]) -> None:
        try:
            stored = self._stored = dict(json.loads(self._manifest.read_bytes()))
        except (TypeError, ValueError):
            raise ModelError(
                f"The {MANIFEST} of the store {self.name} is damaged. Use another folder."
            ) from None
        self.foreign = any(stored.get(name) != identity[name] for name in VERSIONS)
        contents = identity.get(CONTENTS)
        self.altered = not self.foreign and stored.get(CONTENTS, contents) != contents
        unknowable = [*VERSIONS, FIRST_RULES, *(k for k, v in identity.items() if "rules #" in v)]
        differences = [
            f"{name} was {stored.get(name, 'absent')} and is now {identity.get(name, 'absent')}"
            for name in {**identity, **stored}
            if stored.get(name) != identity.get(name) and name != CONTENTS
            if not (self.foreign and name in unknowable)
        ]
        if differences:
            more = f"; and {len(differences) - 6} more" * (len(differences) > 6)
            raise ModelError(
                f"The store {self.name} holds another survey: {'; '.join(differences[:6])}{more}. "
                "Repeat the call that made it, or use another folder."
            )

    def read(self) -> Iterator[list[Piece]]:
        """Each chunk that is whole."""
        for path in sorted(self._folder.glob("*.chunk")):
            digest, _, text = path.read_bytes().partition(b"\n")
            if digest == _checksum(text):
                yield [Piece(*fields) for fields in json.loads(text, object_hook=_decode)]

    def write(self, pieces: list[Piece]) -> None:
        if not (pieces := [piece for piece in pieces if len(piece.points)]):
            return
        if (contents := self._identity.get(CONTENTS)) and contents != self._stored.get(CONTENTS):
            self._describe(self._stored | {CONTENTS: contents})  # The store has been confirmed.
        text = json.dumps(pieces, default=_encode).encode()
        # No two chunks of one run share a point, whatever their sizes.
        name = f"{min(int(piece.points.min()) for piece in pieces):08d}.chunk"
        with replacing(self._folder / name) as file:
            file.write(_checksum(text) + b"\n" + text)


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()


def _encode(array: np.ndarray) -> dict[str, Any]:
    plain = array.dtype != object
    data = base64.b64encode(array.tobytes()).decode() if plain else array.ravel().tolist()
    return {"array": [array.dtype.str, array.shape, data]}


def _decode(entries: dict[str, Any]) -> Any:
    if not isinstance(entries.get("array"), list):
        return entries
    dtype, shape, data = entries["array"]
    if isinstance(data, str):
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape)
    shared: dict[Any, Any] = {}
    return np.array([shared.setdefault(item, item) for item in data], object).reshape(shape)
