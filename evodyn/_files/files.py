"""Saving results as netCDF, and loading them."""

import hashlib
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evodyn._errors import ModelError
from evodyn._files.netcdf import decode, encode
from evodyn._files.numbers import as_dataset
from evodyn._numerics.atomic import replacing
from evodyn._version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
ENGINE = "h5netcdf" if sys.version_info < (3, 15) else "netcdf4"  # whichever pip has installed
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\nevodyn sha256 "


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to a netCDF-4 file, which xarray and R can open.

    `result` is a Dataset, or a `Strategy`, a list of them, an `Attractor`, a `Fit` or a
    `Sensitivity`, whose numbers are saved. The file records its format, evodyn's version and the
    result's attributes: parameters, tolerance and seed. If saving fails, an old file stays whole.
    """
    _check_path(path, "ed.save(result, path)")
    stored = encode(as_dataset(result))
    stored.attrs.setdefault("evodyn_version", __version__)
    stored.attrs["evodyn_format"] = FORMAT
    # Built in memory, because HDF5 does not recover from a full disk.
    # With a dask client open, xarray would ask its scheduler for a lock, which fails on a buffer.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        padded = stored.to_netcdf(engine=ENGINE)
    content = padded[: _stated_length(padded)]
    with replacing(path) as file:
        file.write(content)
        file.write(_seal(content))


def load(path: str | os.PathLike[str]) -> "Dataset":
    """The Dataset that `save` wrote, in this or any earlier release. No code in the file is run.

    Its `.encoding` holds the file's `evodyn_format` and `evodyn_version`.
    """
    from xarray import load_dataset

    _check_path(path, "ed.load(path)")
    content = Path(path).expanduser().read_bytes()
    name = repr(os.fspath(path))
    foreign = ModelError(
        f"{name} was not written by ed.save, or its start is damaged. If it is another "
        "program's netCDF file, open it with xarray.open_dataset."
    )
    damaged = f"{name} is damaged: {{}}. Restore it from a copy, or compute the result again."
    if not content.startswith(_HDF5):
        raise ModelError(damaged.format("it is empty")) if not content else foreign
    if fault := _fault(content):
        raise ModelError(damaged.format(fault))
    try:
        stored = load_dataset(content, engine=ENGINE, decode_cf=False)
    except Exception as error:
        if b"evodyn_format" not in content:
            raise foreign from None
        raise ModelError(damaged.format(f"it cannot be read ({error})")) from None
    version = stored.attrs.get("evodyn_format")
    if version is None:
        raise foreign
    if str(version) != str(FORMAT):
        raise ModelError(
            f"{name} has format {version}, which is newer than the format {FORMAT} that this "
            f"evodyn reads. It was written by evodyn {stored.attrs.get('evodyn_version')}. "
            "Upgrade evodyn to load it."
        )
    try:
        result = decode(stored)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ModelError(damaged.format(f"its layout cannot be read ({error!r})")) from None
    result.encoding = {
        "evodyn_format": FORMAT,
        "evodyn_version": stored.attrs.get("evodyn_version"),
    }
    return result


def _check_path(path: Any, usage: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be a file's name, not a {type(path).__name__}: {usage}.")


def _seal(content: bytes | memoryview) -> bytes:
    """The checksum. It follows the end of the HDF5 data, where other readers do not look."""
    return _SEAL + hashlib.sha256(content).hexdigest().encode() + b"\n"


def _stated_length(content: bytes | memoryview) -> int:
    """Where the HDF5 data end, by their own header."""
    at = {0: 40, 1: 44}.get(content[8], 28)  # in each version of the header
    return int.from_bytes(content[at : at + 8], "little")


def _fault(content: bytes) -> str:
    """What is wrong with the bytes. This comes first, since HDF5 can hang on a damaged file."""
    if len(content) < 64:
        return "it is cut short"
    end = _stated_length(content)
    if len(content) < end:
        return f"it is cut short, at {len(content):,} bytes of {end:,}"
    # A program that edits the file drops the checksum, which is no damage.
    if content[end:] and content[end:] != _seal(memoryview(content)[:end]):
        return "its checksum does not match its contents"
    return ""
