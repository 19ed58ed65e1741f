"""The model's file as it is now, and how each process knows that it has the page's version."""

import hashlib
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evodyn._cli.common import assigned, load
from evodyn._errors import ModelError
from evodyn._model.equations.slots import options_of, with_options
from evodyn._model.loading import is_text, source_of
from evodyn._model.model import Model
from evodyn._model.values import as_numbers
from evodyn._numerics.identity import digest_of

MOST_MODELS = 4  # versions of a Python model that a process holds
_models: dict[str, Model] = {}


class Version(NamedTuple):
    """A model is its `equations`, with the `values` set, or else a `revision` of Python code."""

    equations: str | None = None
    values: dict[str, np.ndarray] = {}
    revision: str | None = None


class ModelFile(NamedTuple):
    """The file that the command calls `name`, with the command's --set."""

    name: str
    path: Path
    settings: tuple[str, ...]

    def stamp(self) -> str | None:
        """Differs whenever the file does. None if it cannot be read."""
        with suppress(OSError):
            return hashlib.sha256(self.path.read_bytes()).hexdigest()
        return None

    def read(self) -> Version:
        """What the file holds now. Equations may have mistakes, which the page can mend."""
        if is_text(self.path):
            values, text = assigned(self.settings), self._text()
            with suppress(ModelError):
                options = {name: values.pop(name) for name in options_of(text) if name in values}
                text = with_options(text, options)
            return Version(text, {k: _numbers(k, v) for k, v in values.items()})
        model = self.load()
        if model.equations is not None:
            return _as_text(model, model.equations)
        revision = self._revision(model)
        _models.setdefault(revision, model)
        for old in list(_models)[:-MOST_MODELS]:
            del _models[old]
        return Version(revision=revision)

    def load(self) -> Model:
        """The model, from the disk."""
        self._require_file()
        try:
            return load(self.name, self.settings)
        except SystemExit:
            raise ModelError(f"{self.path.name} calls exit(). Remove that call.") from None

    def model(self, revision: str) -> Model:
        """That revision of a Python model, and never another."""
        if revision not in _models:
            self.require(revision)
        return _models[revision]

    def require(self, revision: str) -> None:
        """Raise unless the file still gives this revision."""
        if self.read().revision != revision:
            raise self._changed()

    def require_unedited(self, revision: str) -> None:
        """Quicker than `require`, but blind to the other files that this one reads."""
        if not revision.startswith(f"{self.stamp()}-"):
            raise self._changed()

    def holds(self, equations: str) -> bool:
        """Whether the file is exactly these equations."""
        with suppress(ModelError):
            return is_text(self.path) and self._text() == equations
        return False

    def _changed(self) -> ModelError:
        return ModelError(
            f"{self.path.name} no longer gives the model on this page. If it or a file that it "
            "reads has changed, reload the page. If it draws random numbers, seed them."
        )

    def _revision(self, model: Model) -> str:
        return f"{self.stamp()}-{digest_of(model)}"

    def _text(self) -> str:
        self._require_file()
        return _as_in_a_browser(source_of(self.path).content)

    def _require_file(self) -> None:
        if self.stamp() is None:
            raise ModelError(
                f"{self.path} is gone, or cannot be read. Put it back, or run evodyn explore on "
                "its new name."
            )


def digest(text: str) -> str:
    """A short name for a text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def numbers_of(model: Model) -> dict[str, Any]:
    """Every trait's default, by entry, and every parameter."""
    return model._defaults | model.params


def _as_text(model: Model, equations: str) -> Version:
    """A model that Python made from equations, and whose values it may then have changed."""
    written = numbers_of(Model.from_equations(equations))
    values = {name: _numbers(name, value) for name, value in numbers_of(model).items()}
    changed = {k: value for k, value in values.items() if not np.array_equal(value, written[k])}
    return Version(_as_in_a_browser(equations), changed)


def _numbers(name: str, value: object) -> np.ndarray:
    return as_numbers(value, f"The value of {name!r}")


def _as_in_a_browser(text: str) -> str:
    return re.sub(r"\r?\r\n|\r", "\n", text)
