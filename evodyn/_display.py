"""The hook by which a notebook shows a model or a result."""


class Displayed:
    """The views are in `_report/notebook.py`, which only a notebook needs to import."""

    def _repr_html_(self) -> str | None:
        from evodyn._report.notebook import as_html

        return as_html(self)
