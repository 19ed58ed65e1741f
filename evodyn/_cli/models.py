"""The commands about models themselves: `models`, `new` and `check`."""

from evodyn._cli.common import AsJson, Report
from evodyn._model.loading import shipped_models, summary_of


def models(as_json: AsJson = False) -> Report:
    """List the shipped models."""
    found = [
        {"name": name, "summary": summary_of(path), "path": path}
        for name, path in shipped_models().items()
    ]
    width = max(len(one["name"]) for one in found)
    return Report("\n".join(f"{one['name']:{width}}  {one['summary']}" for one in found), found)
