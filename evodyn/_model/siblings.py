"""The modules beside a model's file, which belong to that one loading of it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from evodyn._numerics.identity import library_folders


class _FromSource(SourceFileLoader):
    """Cached bytecode misses an edit that keeps a file's length within the second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class Siblings:
    """An import hook. A library of the same name comes first, and a user's other module last."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.modules = str(folder), {}

    def _has(self, name: str) -> bool:
        path = os.path.join(self.folder, name)
        if name in (*sys.stdlib_module_names, "evodyn", "__main__"):
            return False
        if not (os.path.isfile(f"{path}.py") or os.path.isdir(path)):
            return False
        installed = [one for one in sys.path if one.startswith(library_folders())]
        return PathFinder.find_spec(name, installed) is None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not self._has(name.partition(".")[0]):
            return None
        spec = PathFinder.find_spec(name, path or [self.folder])
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FromSource(name, spec.loader.path)
        # A bare folder must not hide a package that is installed by another hook.
        return spec if spec and (spec.loader or path or not self._elsewhere(name)) else None

    def _elsewhere(self, name: str) -> bool:
        others = (finder.find_spec(name, None) for finder in sys.meta_path if finder is not self)
        return any(spec and spec.loader for spec in others)

    def _withdraw(self) -> dict[str, Any]:
        names = {entry.removesuffix(".py") for entry in os.listdir(self.folder)} & {*sys.modules}
        names = {name for name in names if self.find_spec(name)}
        return {k: sys.modules.pop(k) for k in list(sys.modules) if k.partition(".")[0] in names}

    @contextmanager
    def importable(self) -> Iterator[None]:
        if not os.path.isdir(self.folder):
            yield
            return
        PathFinder.invalidate_caches()
        hidden = self._withdraw()
        sys.modules.update(self.modules)
        # The list is replaced, since an import in another thread may be going through it.
        sys.meta_path = [self, *sys.meta_path]
        try:
            yield
        finally:
            at = sys.meta_path.index(self)
            sys.meta_path = sys.meta_path[:at] + sys.meta_path[at + 1 :]
            self.modules = self._withdraw()
            sys.modules.update(hidden)
