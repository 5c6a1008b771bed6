"""What the description of a TIFF says of its axes. ImageJ, tifffile and OME each write their own."""

import contextlib
import json
import math
import re

from ..errors import InputError

# Marks our own 3D results, which have a band for each plane.
PLANES_TAG = "SCHURWALK_BANDS", "planes"
_METRES = {
    **dict.fromkeys(["nm", "nanometer"], 1e-9),
    **dict.fromkeys(["µm", "um", "\\u00B5m", "micron", "micrometer"], 1e-6),
    **dict.fromkeys(["mm", "millimeter"], 1e-3),
    **dict.fromkeys(["cm", "centimeter"], 1e-2),
    **dict.fromkeys(["m", "meter"], 1.0),
}


def bands_are_planes(tags: dict[str, str], bands: int, shape: tuple[int, int]) -> bool:
    """Whether a file of one page states that it is a 3D image. tifffile saves one of 3 or 4 planes as colours."""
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
        return [int(length) for length in lengths or re.findall(r"^images=(\d{1,9})", description, re.MULTILINE)]
    if "<OME" in description:
        sizes = dict(re.findall(r'Size([ZCT])="(\d{1,9})"', description)[:3])
        return [int(sizes.get("Z", 1)), int(sizes.get("T", 1)), int(sizes.get("C", 1)) // bands]
    axes = _array_shape(tags)
    for length in (bands, *shape):
        if length in axes:
            axes.remove(length)
    return axes


def _array_shape(tags: dict[str, str]) -> list[int]:
    """The shape of the array that tifffile saved, or nothing."""
    with contextlib.suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return [int(length) for length in json.loads(tags["TIFFTAG_IMAGEDESCRIPTION"])["shape"]]
    return []


def sides_in_tiff(tags: dict[str, str], dimensions: int) -> list[float] | None:
    """The sides of a cell, in the order of the axes, if ImageJ or OME has stated them."""
    description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
    with contextlib.suppress(ValueError, KeyError, ZeroDivisionError):
        if description.startswith("ImageJ="):
            keys = dict(re.findall(r"^(\w+)=(.*)$", description, re.MULTILINE))
            unit = keys.get("unit")
            width = 1 / float(tags["TIFFTAG_XRESOLUTION"]), unit
            height = 1 / float(tags["TIFFTAG_YRESOLUTION"]), keys.get("yunit", unit)
            depth = [(float(keys["spacing"]), keys.get("zunit", unit))] if dimensions == 3 else []
            return sides_in_one_unit([*depth, height, width])
        sizes = dict(reversed(re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]*)"', description)))
        return sides_in_one_unit([(float(sizes[axis]), sizes.get(f"{axis}Unit", "µm")) for axis in "ZYX"[-dimensions:]])
    return None


def sides_in_one_unit(sides: list[tuple[float, str | None]]) -> list[float] | None:
    """From each side and its unit. None if they are no lengths, or if their units cannot be compared."""
    if not all(0 < side < math.inf for side, _ in sides):
        return None
    if len({unit for _, unit in sides}) == 1:
        return [side for side, _ in sides]
    if all(unit in _METRES for _, unit in sides):
        return [side * _METRES[str(unit)] for side, unit in sides]
    return None
