"""The numbers of any result, as a Dataset."""

from typing import TYPE_CHECKING, Any

from evodyn._errors import ModelError

if TYPE_CHECKING:
    from xarray import Dataset


def as_dataset(result: Any) -> "Dataset":
    """`result` itself if it is a Dataset, and otherwise one whose variables are its fields."""
    from xarray import DataArray, Dataset

    if isinstance(result, Dataset):
        return result
    if isinstance(result, DataArray):
        return result.to_dataset(name="value" if result.name is None else result.name)
    if hasattr(result, "_dataset"):
        return result._dataset()
    raise ModelError(
        f"A {type(result).__name__} cannot be saved. Give a Dataset, a Strategy, a list of "
        "strategies, an Attractor, a Fit or a Sensitivity."
    )
