"""Loading a shipped model, or a user's file."""

import ast
import inspect
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from evodyn._errors import ModelError, unknown_name
from evodyn._model.model import Model
from evodyn._model.siblings import Siblings
from evodyn._model.text_files import Text, text_of

# The micro sign, and the letter that it stands for. Nearly every code page has it in one place.
_MICRO = "µμ"


def shipped_models() -> dict[str, Path]:
    """The file of each shipped model, by name."""
    package = Path(__file__).parent.parent
    # A wheel carries the models inside the package; a checkout has them beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    paths = sorted(path for path in folder.glob("[!_]*") if path.suffix in (".py", ".txt"))
    return {path.stem: path for path in paths}


def is_text(path: Path) -> bool:
    """Whether a model file holds equations. Any other is Python."""
    return path.name.lower().endswith(".txt")


def summary_of(path: Path) -> str:
    """The first line of a model file's docstring, or of its opening comment."""
    source = source_of(path).content
    if is_text(path):
        return source.partition("\n")[0].lstrip("# ").rstrip()
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]


def source_of(path: Path) -> Text:
    """The text of a model file."""
    most_bytes = None
    if is_text(path):
        from evodyn._model.equations.source import MAX_BYTES

        most_bytes = MAX_BYTES
    try:
        return text_of(path, most_bytes)
    except ModelError as error:
        raise ModelError(f"{path.name}: {error}") from None


def load_model(name_or_path: str | os.PathLike[str], **options: Any) -> Model:
    """A shipped model by its name, or the model in a file.

    A `.txt` file holds equations, as for `Model.from_equations`, and runs no code. Any other file
    is run as Python. It defines `model`, or a function `build(**options)` that returns one.
    """
    path = _find(name_or_path)
    source = source_of(path)
    load = _from_equations if is_text(path) else _from_python
    model = load(path, source.content, options)
    if source.assumed:
        _warn_of_letters(path, model)
    return model


def build_options(name_or_path: str | os.PathLike[str]) -> list[inspect.Parameter]:
    """The arguments of a model file's `build`, if it has one, or the options of its equations."""
    path = _find(name_or_path)
    source = source_of(path).content
    if is_text(path):
        from evodyn._model.equations.slots import options_of

        keyword = inspect.Parameter.KEYWORD_ONLY
        with _naming(path):
            return [inspect.Parameter(name, keyword) for name in options_of(source)]
    with Siblings(path.resolve().parent).importable():
        build = getattr(_execute(path, source), "build", None)
    return list(inspect.signature(build).parameters.values()) if callable(build) else []


def _warn_of_letters(path: Path, model: Model) -> None:
    """Show the names that would be other letters if the file were in another code page."""
    parts = (*model.species, *model.variables)
    names = [*model.params, *model.traits, *(one.name for one in parts)]
    doubtful = [name for name in names if not all(c.isascii() or c in _MICRO for c in name)]
    if doubtful:
        warnings.warn(
            f"{path.name} is not in UTF-8. Read as Windows-1252, it has the names {doubtful}. "
            "Save it as UTF-8 to be sure of its letters.",
            stacklevel=3,
        )


def _from_equations(path: Path, source: str, options: dict[str, Any]) -> Model:
    from evodyn._model.equations.reading import read

    with _naming(path):
        return read(source, options)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Say in which file a mistake in the equations is."""
    try:
        yield
    except ModelError as error:
        joint = "," if error.line else ":"
        raise ModelError(f"{path.name}{joint} {error}", line=error.line) from None


def _from_python(path: Path, source: str, options: dict[str, Any]) -> Model:
    siblings = Siblings(path.resolve().parent)
    with siblings.importable():
        model = _built(path, _execute(path, source), options)
    if not model._structure.programs:
        model._structure = replace(model._structure, imports=siblings.importable)
    return model


def _built(path: Path, module: ModuleType, options: dict[str, Any]) -> Model:
    build = getattr(module, "build", None)
    if callable(build) and (options or not hasattr(module, "model")):
        signature = inspect.signature(build)
        try:
            signature.bind(**options)
        except TypeError as error:
            raise ModelError(
                f"{path.name} cannot be built with these options: {error}. It takes "
                f"build{signature}. To change a parameter, use with_params()."
            ) from None
        try:
            model = build(**options)
        except Exception as error:
            raise _broken(path, error) from None
    elif options:
        raise ModelError(
            f"{path.name} has no build(), so it takes no options such as {next(iter(options))!r}. "
            "To change a parameter, use with_params()."
        )
    else:
        model = getattr(module, "model", None)
    if not isinstance(model, Model):
        raise ModelError(
            f"{path.name} gives no model. It must define `model = ed.Model(...)`, or a function "
            "`build(**options)` that returns one."
        )
    return model


def _find(name_or_path: Any) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise ModelError(f"Give a shipped model's name or a file's path, not {name_or_path!r}.")
    shipped = shipped_models()
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped[name_or_path]
    path = Path(name_or_path).expanduser()
    if path.is_file():
        return path
    if path.suffix or len(path.parts) != 1 or path.is_dir():
        raise ModelError(
            f"There is no model file {str(path)!r}. Give the path of a .txt or .py file."
        )
    raise unknown_name("shipped model", str(path), shipped)


def _execute(path: Path, source: str) -> ModuleType:
    module = ModuleType(f"evodyn_model_{path.stem}")
    module.__file__ = str(path)
    # Registered only while it runs: afterwards its functions travel to other processes by value.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except Exception as error:
        raise _broken(path, error) from None
    finally:
        sys.modules.pop(module.__name__, None)
    return module


def _broken(path: Path, error: Exception) -> ModelError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename == str(path):
        lines = [error.lineno]
        cause = f"{type(error).__name__}: {error.msg}"
    place = f", line {lines[-1]}" if lines else ""
    message = f"The model file {path.name}{place} could not be loaded. {cause}"
    return ModelError(message, line=lines[-1] if lines else None)
