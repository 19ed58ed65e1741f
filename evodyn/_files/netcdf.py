"""Format 1: any Dataset as one that netCDF can hold, and back.

Whatever netCDF can hold is stored as it is. The attribute `evodyn_layout` records the rest: the
names that had to change, each variable's type, and the attributes that are stored as JSON text.
"""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._errors import ModelError

if TYPE_CHECKING:
    from xarray import Dataset

LAYOUT = "evodyn_layout"
# Attributes that HDF5, xarray or this format would act on.
_RESERVED = {
    *"CLASS DIMENSION_LIST NAME REFERENCE_LIST add_offset bounds coordinates dtype".split(),
    *"missing_value scale_factor evodyn_format evodyn_layout".split(),
}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def encode(dataset: "Dataset") -> "Dataset":
    """`dataset` with only the names, types and attributes of plain netCDF."""
    from xarray import Dataset

    names = _legal_names([*dataset.variables, *dataset.dims])
    variables, described = {}, {}
    for name, variable in dataset.variables.items():
        values, as_json = _encode_values(np.asarray(variable.values), name)
        attrs, notes = _encode_attrs(variable.attrs)
        variables[names[name]] = ([names[dim] for dim in variable.dims], values, attrs)
        described[names[name]] = {
            "dtype": variable.values.dtype.str,
            "json": as_json,
            "coordinate": name in dataset.coords,
            "attrs": notes,
        }
    attrs, notes = _encode_attrs(dataset.attrs)
    renamed = {stored: name for name, stored in names.items() if stored != name}
    attrs[LAYOUT] = json.dumps({"names": renamed, "variables": described, "attrs": notes})
    coords = [name for name in described if described[name]["coordinate"] and " " not in name]
    return Dataset(variables, attrs=attrs).set_coords(coords)


def decode(stored: "Dataset") -> "Dataset":
    """The Dataset that `encode` was given."""
    from xarray import Dataset

    layout = json.loads(stored.attrs[LAYOUT])
    names = layout["names"]
    variables = {}
    coords = {}
    # The netCDF library sorts the variables by name, and the layout has them in their first order.
    saved = [name for name in layout["variables"] if name in stored.variables]
    for name in dict.fromkeys([*saved, *stored.variables]):
        variable = stored.variables[name]
        values, attrs = variable.values, variable.attrs
        about = layout["variables"].get(name)
        if about:
            if about["json"]:
                items = [json.loads(text) for text in values.ravel()]
                values = np.array(items, object).reshape(values.shape)
            values = values.astype(about["dtype"])
            attrs = _decode_attrs(attrs, about["attrs"])
        home = coords if about and about["coordinate"] else variables
        home[names.get(name, name)] = [names.get(dim, dim) for dim in variable.dims], values, attrs
    return Dataset(variables, coords, _decode_attrs(stored.attrs, layout["attrs"]))


def _legal_names(names: Iterable[Hashable], reserved: bool = False) -> dict[Hashable, str]:
    """A distinct netCDF name for each name: its own wherever that is allowed."""
    wanted = {}
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"Only names that are text can be saved, not {name!r}. Rename it.")
        legal = unicodedata.normalize("NFC", re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]", "_", name))
        legal = re.sub(r"\s$", "_", legal.encode()[:200].decode(errors="ignore"))
        if not re.match(r"\w", legal) or legal.startswith("_nc"):
            legal = f"x{legal}"
        if reserved and (legal in _RESERVED or legal[0] == "_"):
            legal = f"x_{legal}"
        wanted[name] = legal
    taken = {name for name, legal in wanted.items() if name == legal}
    for name, legal in wanted.items():
        if name != legal:
            while legal in taken:
                legal += "_"
            taken.add(legal)
            wanted[name] = legal
    return wanted


def _encode_values(values: np.ndarray, name: Hashable) -> tuple[np.ndarray, bool]:
    """The values to store, and whether each is JSON text."""
    kind = values.dtype.kind
    if kind in "biuf":
        return (values.astype("f4") if values.dtype == "f2" else values), False
    if kind in "mM":
        return values.astype("i8"), False
    items = set(values.ravel().tolist()) if kind == "U" else values.ravel().tolist()
    if all(isinstance(item, str) and not _UNSTORABLE.search(item) for item in items):
        return values.astype(object if values.size else str), False
    if not all(isinstance(item, str | int | float | np.bool_ | None) for item in items):
        raise ModelError(
            f"Variable {name!r} holds values that netCDF cannot. Keep to real numbers, booleans, "
            "text and None."
        )
    texts = [json.dumps(item, default=bool) for item in values.ravel().tolist()]
    return np.array(texts, object).reshape(values.shape), True


def _encode_attrs(attrs: Mapping[Any, Any]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The attributes to store, and for each its true name and how to read it."""
    stored, notes = {}, {}
    for name, legal in _legal_names(attrs, reserved=True).items():
        value = attrs[name]
        if isinstance(value, str) and value and not _UNSTORABLE.search(value):
            stored[legal] = str(value)
            form = "plain"
        elif np.isscalar(value) and np.asarray(value).dtype.kind in "iuf":
            stored[legal] = value
            form = "plain"
        else:
            try:
                stored[legal] = json.dumps(value, default=lambda array: array.tolist())
            except (AttributeError, TypeError, ValueError):
                raise ModelError(
                    f"Attribute {name!r} is {value!r}, which cannot be saved. Make it text or "
                    "numbers, or remove it."
                ) from None
            form = "array" if isinstance(value, np.ndarray) else "json"
        notes[legal] = [name, form]
    return stored, notes


def _decode_attrs(stored: Mapping[Any, Any], notes: Mapping[str, list[str]]) -> dict[str, Any]:
    attrs = {}
    for legal, (name, form) in notes.items():
        if legal not in stored:
            continue
        value = stored[legal]
        if form == "plain":
            attrs[name] = value.item() if isinstance(value, np.generic) else value
        else:
            attrs[name] = np.array(json.loads(value)) if form == "array" else json.loads(value)
    return attrs
