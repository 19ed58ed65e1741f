"""A folder of finished chunks, from which a survey or a diagram of regimes resumes.

`survey.json` says what the question is. Every other file is one chunk: a line with its checksum,
then JSON. A file appears whole or not at all, and one that is damaged later is computed again.
"""

import base64
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from evodyn._errors import ModelError
from evodyn._grids.pieces import Piece
from evodyn._grids.question import Question
from evodyn._numerics.atomic import UNFINISHED, replacing
from evodyn._numerics.progress import progress

MANIFEST = "survey.json"
DIGESTS = "what the model and its functions hold"
MIXED = "some results are from other versions"
FEWEST, MOST = 3, 16  # results in a sample
SAMPLED = 8  # One in so many is computed again, within those limits.
BATCH = 4096  # results compared at a time, when all are
GOLDEN = 0.6180339887


class Store:
    """The folder at `path`, made if need be, and refused if it holds another question's results.

    Settings and the rules' fingerprint must be the same. The digest of the user's functions proves
    nothing either way, so it decides only how much `confirm` computes again: a sample, or all if
    the store is `altered`. A `foreign` store has digests that other versions made in other ways.
    In a `mixed` one, some numbers come from other versions too.
    """

    def __init__(self, path: Any, question: Question) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ModelError(f"store must be the path of a folder, not {path!r}.")
        self._folder, self.name = Path(path).expanduser().absolute(), repr(os.fspath(path))
        if self._folder.exists() and not self._folder.is_dir():
            raise ModelError(f"The store {self.name} is a file. Give the path of a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._manifest, self._question = self._folder / MANIFEST, question
        self.foreign = self.mixed = self.altered = False
        self._digests: list[str] = []  # of the functions that are known to give these results
        if self._manifest.exists():
            self._compare()
        elif any(not one.name.startswith(".") for one in self._folder.iterdir()):
            raise ModelError(
                f"The folder {self.name} holds other files, and no {MANIFEST}. Give store= a new "
                "or empty folder."
            )
        else:
            self._record(question.digest)
        for draft in self._folder.glob(f".*{UNFINISHED}"):
            with suppress(OSError):  # A fresh one may belong to a run that is still going.
                if time.time() - draft.stat().st_mtime > 600:
                    draft.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        """Functions may fill caches or count their calls, and are still the same functions."""
        if self._digests or (self.altered and error is None):
            with suppress(OSError):  # Without the record, more is computed again.
                self._record(self._question.digest, self._question.digest_now())

    def _record(self, *digests: str) -> None:
        known = list(dict.fromkeys([*self._digests, *digests]))
        if known != self._digests:
            manifest = {**self._question.manifest(), MIXED: self.mixed, DIGESTS: known}
            with replacing(self._manifest) as file:
                file.write(json.dumps(manifest, indent=1).encode())
            self._digests = known

    def _compare(self) -> None:
        try:
            stored = dict(json.loads(self._manifest.read_bytes()))
            digests = list(stored.pop(DIGESTS, ()))
        except (TypeError, ValueError):
            raise ModelError(
                f"The {MANIFEST} of the store {self.name} is damaged. Use another folder."
            ) from None
        question = self._question
        self.mixed = bool(stored.pop(MIXED, False)) or not question.shares_methods(stored)
        self.foreign = not question.shares_digests(stored)
        self.altered = not self.foreign and question.digest not in digests
        self._digests = [] if self.foreign or self.altered else digests
        if differences := question.differences(stored):
            more = f"; and {len(differences) - 6} more" * (len(differences) > 6)
            raise ModelError(
                f"The store {self.name} holds another survey: {'; '.join(differences[:6])}{more}. "
                "Repeat the call that made it, or use another folder."
            )

    def confirm(self, stored: np.ndarray, difference: Callable[[np.ndarray], str | None]) -> None:
        """Raise unless stored results come out again. `difference` computes some, and compares."""
        if not len(stored):
            return
        count = MOST if self.foreign else int(np.clip(len(stored) // SAMPLED, FEWEST, MOST))
        sample = _spread(stored, count)
        rest = np.setdiff1d(stored, sample) if self.altered else stored[:0]
        batches = [sample, *(rest[at : at + BATCH] for at in range(0, len(rest), BATCH))]
        with progress("Checking", len(batches)) as report:
            for done, chosen in enumerate(batches, 1):
                if found := difference(chosen):
                    self._digests = []
                    raise ModelError(
                        f"The store {self.name} may hold another survey, so some of its points "
                        f"were computed again. {found} {self._cause()} The store is untouched: "
                        "repeat the call that made it, or use another folder."
                    )
                report(done)

    def _cause(self) -> str:
        if self.altered:
            return (
                "The measure, derive or the model has changed, or a value that one of them holds."
            )
        if self.foreign or self.mixed:
            return (
                "It was made by another version of evodyn, JAX or Python: the model or the measure "
                "may have changed, or a result may have been corrected."
            )
        return "Something that the measure, derive or the model reads has changed, such as a file."

    def read(self) -> Iterator[list[Piece]]:
        """Each chunk that is whole."""
        for path in sorted(self._folder.glob("*.chunk")):
            digest, _, text = path.read_bytes().partition(b"\n")
            if digest == _checksum(text):
                yield [Piece(*fields) for fields in json.loads(text, object_hook=_decode)]

    def write(self, pieces: list[Piece]) -> None:
        if not (pieces := [piece for piece in pieces if len(piece.points)]):
            return
        self._record(self._question.digest)  # Whoever writes has confirmed what was there.
        text = json.dumps(pieces, default=_encode).encode()
        # No two chunks of one run share a point, whatever their sizes.
        name = f"{min(int(piece.points.min()) for piece in pieces):08d}.chunk"
        with replacing(self._folder / name) as file:
            file.write(_checksum(text) + b"\n" + text)


def _spread(stored: np.ndarray, count: int) -> np.ndarray:
    """About so many. An irrational stride keeps them out of any one row or column of a grid."""
    if len(stored) <= count:
        return stored
    places = len(stored) * (np.arange(count - 1) * GOLDEN % 1)
    return np.unique(stored[[*places.astype(int), -1]])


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
