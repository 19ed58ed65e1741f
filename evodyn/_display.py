"""The hook by which a notebook shows a model or a result."""

from collections.abc import Callable
from typing import cast

from evodyn._hooks import provided

View = Callable[[object], str | None]  # HTML, or None to fall back on the text


class Displayed:
    """The views are in `_report/notebook.py`, which only a notebook needs to import."""

    def _repr_html_(self) -> str | None:
        view = cast(View, provided("notebook view"))
        return view(self)
