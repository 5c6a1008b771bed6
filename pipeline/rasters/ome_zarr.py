"""The image of an OME-Zarr group, at its full resolution. Versions 0.1 to 0.5 of that convention are read."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.tables.columnar import readable
from .stacks import Side, sides_in_one_unit

# Before version 0.3, every image had these axes, and did not say so.
_OLD_AXES = "tczyx"


class _Axis(NamedTuple):
    """An axis of the stored array. If it is not an axis of space, it may count times or channels."""

    name: str
    is_space: bool
    unit: str | None


class OmeImage:
    """The image at `path` as an array that can be sliced along its first axis, and has only the axes of space.

    `sides` are the side lengths of a cell, from the group's scales, or None if those cannot be used.
    """

    def __init__(self, path: str) -> None:
        import zarr

        with readable(path, "OME-Zarr"):
            group = _image_group(zarr.open_group(path, mode="r"), path)
            multiscales = _metadata(group)["multiscales"]
            if len(multiscales) > 1:
                raise InputError(f"{path} holds {len(multiscales)} images; name the array of one of them")
            image = multiscales[0]
            # The levels go from fine to coarse.
            finest = image["datasets"][0]
            self._array: Any = group[finest["path"]]
            shape = self._array.shape
            stated_axes = image.get("axes") or _OLD_AXES[-len(shape) :]
            axes = [_axis(stated) for stated in stated_axes]
            self._kept = _axes_of_image(path, axes, shape)
            scale = _scale(finest, len(shape)) * _scale(image, len(shape))
            self.sides = sides_in_one_unit([Side(float(scale[at]), axes[at].unit) for at in self._kept])
        self.shape = tuple(shape[at] for at in self._kept)
        self.chunks = tuple(self._array.chunks[at] for at in self._kept)
        self.dtype = self._array.dtype

    def __getitem__(self, planes: slice) -> Any:
        where: list[Any] = [slice(None) if at in self._kept else 0 for at in range(self._array.ndim)]
        where[self._kept[0]] = planes
        return self._array[tuple(where)]


def _metadata(group: Any) -> Any:
    """A group's OME attributes, whether or not they stand under the key `ome`."""
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)


def _image_group(group: Any, path: str) -> Any:
    """The group that holds the image. A file converted from another format has a numbered subgroup for each image."""
    if "multiscales" in _metadata(group):
        return group
    if "1" in group:
        raise InputError(f"{path} holds several images; name one of them, as in {path}/0")
    return group["0"]


def _axis(stated: Any) -> _Axis:
    """An axis from the metadata, which give either its name or a mapping."""
    if isinstance(stated, str):
        return _Axis(stated, stated in "zyx", None)
    is_space = stated["type"] == "space" if "type" in stated else stated["name"] in "zyx"
    return _Axis(stated["name"], is_space, stated.get("unit"))


def _axes_of_image(path: str, axes: list[_Axis], shape: tuple[int, ...]) -> list[int]:
    """The indices of the axes that the raster has. Any other axis must have a length of 1."""
    for axis, length in zip(axes, shape, strict=True):
        if not axis.is_space and length > 1:
            raise InputError(
                f"{path} has {length:,} images along its axis {axis.name}, but a raster is one. Save that one alone."
            )
    kept = [at for at, axis in enumerate(axes) if axis.is_space]
    # Writers pad a flat image to all five axes.
    is_padded = len(kept) == 3 and len(axes) > 3 and shape[kept[0]] == 1
    return kept[1:] if is_padded else kept


def _scale(owner: Any, dimensions: int) -> Any:
    """For each axis, the product of the scales that `owner`, an image or one of its levels, states."""
    scales = [step["scale"] for step in owner.get("coordinateTransformations", []) if "scale" in step]
    return np.prod([np.ones(dimensions), *scales], axis=0)
