"""Print pip constraints that hold each of evodyn's dependencies at its lower bound."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for line in [*project["dependencies"], *extras["cluster"], *extras["explore"]]:
    requirement = Requirement(line)
    if requirement.marker is None or requirement.marker.evaluate():
        (lowest,) = (one.version for one in requirement.specifier if one.operator == ">=")
        print(f"{requirement.name}=={lowest}")
