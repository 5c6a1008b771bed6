"""What the description of a TIFF says of its axes. ImageJ, tifffile and OME each write their own."""

import contextlib
import json
import math
import re
from typing import NamedTuple

from ..errors import InputError

# Marks our own 3D results, which have a band for each plane.
PLANES_TAG = "SCHURWALK_BANDS", "planes"
# The length of each unit, under the names that descriptions use.
_METRES = {
    **dict.fromkeys(["nm", "nanometer"], 1e-9),
    **dict.fromkeys(["µm", "um", "\\u00B5m", "micron", "micrometer"], 1e-6),
    **dict.fromkeys(["mm", "millimeter"], 1e-3),
    **dict.fromkeys(["cm", "centimeter"], 1e-2),
    **dict.fromkeys(["m", "meter"], 1.0),
}


class Side(NamedTuple):
    """A side of a cell, as a file states it."""

    length: float
    unit: str | None


def bands_are_planes(tags: dict[str, str], bands: int, shape: tuple[int, int]) -> bool:
    """Whether the tags of a TIFF of one page say that its bands are the planes of a 3D image.

    Our own 3D results are saved that way. So is an array of 3 or 4 planes that tifffile has taken for colours.
    """
    name, value = PLANES_TAG
    return tags.get(name) == value or _array_shape(tags) == [bands, *shape]


def check_stack(path: str, tags: dict[str, str], pages: int, bands: int, shape: tuple[int, int]) -> None:
    """Refuse a file whose pages are not the planes of one 3D image, or that has fewer than it describes."""
    axes = [length for length in _page_axes(tags, bands, shape) if length > 1]
    if len(axes) > 1:
        raise InputError(
            f"{path} has more than three dimensions: its pages are {' x '.join(map(str, axes))} slices, channels or "
            "times. Save one stack alone."
        )
    if math.prod(axes) > pages:
        raise InputError(
            f"{path} describes {math.prod(axes):,} images, but has pages for only {pages:,}. ImageJ saves so beyond "
            "4 GB, and OME across several files. Save the stack as BigTIFF, .npy or Zarr."
        )


def _page_axes(tags: dict[str, str], bands: int, shape: tuple[int, int]) -> list[int]:
    """The lengths of the axes along which the pages follow each other, as far as the description has them."""
    description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
    if description.startswith("ImageJ="):
        lengths = re.findall(r"^(?:channels|slices|frames)=(\d{1,9})", description, re.MULTILINE)
        if not lengths:
            lengths = re.findall(r"^images=(\d{1,9})", description, re.MULTILINE)
        return [int(length) for length in lengths]
    if "<OME" in description:
        sizes = dict(re.findall(r'Size([ZCT])="(\d{1,9})"', description)[:3])
        return [int(sizes.get("Z", 1)), int(sizes.get("T", 1)), int(sizes.get("C", 1)) // bands]
    # tifffile states the shape of the whole array, which includes the axes within a page.
    axes = _array_shape(tags)
    for length in (bands, *shape):
        if length in axes:
            axes.remove(length)
    return axes


def _array_shape(tags: dict[str, str]) -> list[int]:
    """The shape of the array that tifffile saved, or an empty list if the description has none."""
    with contextlib.suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return [int(length) for length in json.loads(tags["TIFFTAG_IMAGEDESCRIPTION"])["shape"]]
    return []


def sides_in_tiff(tags: dict[str, str], dimensions: int) -> list[float] | None:
    """The sides of a cell, in the order of the axes, if ImageJ or OME has stated them."""
    description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
    with contextlib.suppress(ValueError, KeyError, ZeroDivisionError):
        if description.startswith("ImageJ="):
            return sides_in_one_unit(_sides_of_imagej(description, tags, dimensions))
        return sides_in_one_unit(_sides_of_ome(description, dimensions))
    return None


def _sides_of_imagej(description: str, tags: dict[str, str], dimensions: int) -> list[Side]:
    """ImageJ states a cell's width and height as the TIFF's resolution, and its depth in the description."""
    keys = dict(re.findall(r"^(\w+)=(.*)$", description, re.MULTILINE))
    unit = keys.get("unit")
    width = Side(1 / float(tags["TIFFTAG_XRESOLUTION"]), unit)
    height = Side(1 / float(tags["TIFFTAG_YRESOLUTION"]), keys.get("yunit", unit))
    if dimensions != 3:
        return [height, width]
    depth = Side(float(keys["spacing"]), keys.get("zunit", unit))
    return [depth, height, width]


def _sides_of_ome(description: str, dimensions: int) -> list[Side]:
    """OME states each side as an attribute in XML. Of attributes that repeat, the first counts."""
    attributes = re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]*)"', description)
    sizes = dict(reversed(attributes))
    return [Side(float(sizes[axis]), sizes.get(f"{axis}Unit", "µm")) for axis in "ZYX"[-dimensions:]]


def sides_in_one_unit(sides: list[Side]) -> list[float] | None:
    """The lengths of `sides` in the unit that they share, or else in metres.

    Returns None if one is not positive and finite, or if their units cannot be compared.
    """
    if not all(0 < side.length < math.inf for side in sides):
        return None
    if len({side.unit for side in sides}) == 1:
        return [side.length for side in sides]
    if all(side.unit in _METRES for side in sides):
        return [side.length * _METRES[str(side.unit)] for side in sides]
    return None
