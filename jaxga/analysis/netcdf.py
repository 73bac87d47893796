"""Results as netCDF files, which plain `xarray.open_dataset` reads too."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxga import files
from jaxga.version import RESULT_FORMAT

if TYPE_CHECKING:
    import xarray


def save(runs: "xarray.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a result, whole or not at all. Under `jax.distributed`, only process 0 writes.

    Example:
        >>> import jaxga
        >>> sphere = jaxga.problems.get("sphere", 2)
        >>> runs = jaxga.run(jaxga.DE(population_size=8), sphere, seeds=4, max_evals=400)
        >>> jaxga.save(runs, "runs.nc")
        >>> jaxga.load("runs.nc").equals(runs)
        True
    """
    if not hasattr(runs, "data_vars"):
        raise TypeError(f"runs is a {type(runs).__name__}: give the Dataset first, then the path")
    if not files.is_writer():
        return
    runs = runs.assign_attrs(jaxga_format=runs.attrs.get("jaxga_format", RESULT_FORMAT))
    # HDF5 can crash the process when a disk fills under it, so it writes to memory.
    files.write_sealed(path, runs.to_netcdf(engine="h5netcdf"))


def load(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Read a result into memory. `save` has an example."""
    import xarray

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}: check the path")
    files.read_sealed(path)
    try:
        runs = xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{path} is truncated or is not netCDF: give a file that jaxga.save wrote"
        ) from error
    version = runs.attrs.get("jaxga_format")
    if version is None:
        raise ValueError(f"{path} is not a jaxga result: open it with xarray.open_dataset")
    if version > RESULT_FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxga reads {RESULT_FORMAT}: upgrade it"
        )
    return runs.drop_encoding()
