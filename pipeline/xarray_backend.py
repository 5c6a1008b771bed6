"""Lets xarray open solutions in Zarr. They are one array, and xarray's own reader takes only groups."""

import json
import os
from pathlib import Path
from typing import Any

from xarray.backends import BackendEntrypoint


class Solutions(BackendEntrypoint):
    """Opens a Zarr array of solutions as a dataset with the one variable `x`."""

    description = "Open schurwalk's solutions (.zarr)"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether this is a Zarr array whose dimensions have the names that we give them."""
        try:
            metadata = json.loads(Path(filename_or_obj, "zarr.json").read_bytes())
        except (OSError, TypeError, ValueError):
            return False
        return isinstance(metadata, dict) and metadata.get("dimension_names") in (["vertex"], ["vertex", "column"])

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> Any:
        import dask.array
        import xarray

        x = dask.array.from_zarr(os.fspath(filename_or_obj))
        dimensions = ("vertex", "column")[: x.ndim]
        dataset = xarray.Dataset({"x": (dimensions, x)})
        return dataset.drop_vars(drop_variables or [], errors="ignore")
