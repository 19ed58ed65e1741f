"""What stands behind each hook (`_hooks.py`). A new solver needs one entry here."""

from typing import TYPE_CHECKING

from evodyn._hooks import provide

if TYPE_CHECKING:
    from evodyn._display import View
    from evodyn._ecology.solver import Solver


def _ordinary_solver() -> "Solver":
    from evodyn._invasion.ordinary import OrdinarySolver

    return OrdinarySolver()


def _structured_solver() -> "Solver":
    from evodyn._structured.solver import StructuredSolver

    return StructuredSolver()


def _spatial_solver() -> "Solver":
    from evodyn._space.solver import SpatialSolver

    return SpatialSolver()


def _notebook_view() -> "View":
    from evodyn._report.notebook import as_html

    return as_html


def connect() -> None:
    provide("ordinary solver", _ordinary_solver)
    provide("structured solver", _structured_solver)
    provide("spatial solver", _spatial_solver)
    provide("notebook view", _notebook_view)
