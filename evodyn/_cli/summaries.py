"""Results as plain data, for JSON."""

from typing import TYPE_CHECKING, Any

from evodyn._ecology.results import Attractor
from evodyn._files.record import Record
from evodyn._report.verdict import traits_at
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

_ATTRACTOR = "kind traits period lyapunov mean mean_error extinct reason"
_STRATEGY = (
    "traits trait_error label uninvadable globally_uninvadable convergence_stable "
    "strongly_convergence_stable at_bound best_invader best_invader_fitness order hessian "
    "hessian_error jacobian jacobian_error reason"
)


def attractor_data(found: Attractor) -> dict[str, Any]:
    return {field: getattr(found, field) for field in _ATTRACTOR.split()}


def strategy_data(strategy: Strategy) -> dict[str, Any]:
    data = {field: getattr(strategy, field) for field in _STRATEGY.split()}
    return data | {"attractor": attractor_data(strategy.attractor)}


def trajectory_data(path: "Dataset") -> dict[str, Any]:
    """How a trajectory ends, and its events."""
    record = Record(path)
    return {
        "outcome": path.attrs["outcome"],
        "reason": path.attrs["reason"],
        "traits": traits_at(path, -1),
        "time": record["time"].values[-1],
        "events": [{"event": name, "at": at} for name, at in record.events()],
    }
