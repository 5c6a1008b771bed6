"""Reading a raster's side files. GDAL is not allowed to read them, as one could make it open any other file."""

import math
import struct
from dataclasses import dataclass, field
from xml.etree import ElementTree

from ..doubts import warn
from ..formats.paths import read_start
from ..formats.side_files import first_present, side_files

# Histograms and tables of attributes can make an .aux.xml file large.
_LONGEST = 1 << 26


@dataclass
class Beside:
    """All that the side files of one raster state.

    `nodata`, `scale` and `offset` map the number of a band, counted from 1, to its value. These three, `transform` and
    `crs` come from the .aux.xml file, and override what a TIFF says itself. `world` is the transform in a world file,
    which is used only if there is no other.
    """

    nodata: dict[int, float] = field(default_factory=dict)
    scale: dict[int, float] = field(default_factory=dict)
    offset: dict[int, float] = field(default_factory=dict)
    transform: list[float] | None = None
    crs: str | None = None
    world: list[float] | None = None
    # The path of a TIFF that is 0 where there are no data.
    mask: str | None = None
    # The text of a .prj file.
    projection: str | None = None


def read_beside(path: str) -> Beside:
    """Read the side files of the raster at `path`. As in GDAL, a faulty one is left out, but with a warning."""
    names = side_files(path)
    found = Beside(mask=first_present(names.mask))
    for candidates, read in ((names.auxiliary, _read_auxiliary), (names.world, _read_world)):
        if name := first_present(candidates):
            try:
                read(read_start(name, _LONGEST), found)
            except (ValueError, LookupError, struct.error, ElementTree.ParseError) as error:
                warn("format", f"{name} cannot be read, and is ignored: {error}")
    if name := first_present(names.projection):
        found.projection = read_start(name, _LONGEST).decode("utf-8-sig", "replace").strip()
    return found


def _read_auxiliary(contents: bytes, found: Beside) -> None:
    """Add to `found` what an .aux.xml file states, which is GDAL's "persistent auxiliary metadata".

    ElementTree follows no reference to another file.
    """
    dataset = ElementTree.fromstring(contents)
    for band in dataset.findall("PAMRasterBand"):
        number = int(band.get("band", "1"))
        nodata = band.find("NoDataValue")
        if nodata is not None:
            found.nodata[number] = _nodata_value(nodata)
        for tag, values in (("Scale", found.scale), ("Offset", found.offset)):
            if text := band.findtext(tag):
                values[number] = float(text)
    if text := dataset.findtext("GeoTransform"):
        c, a, b, f, d, e = (float(word) for word in text.split(","))
        found.transform = _checked([a, b, c, d, e, f])
    found.crs = (dataset.findtext("SRS") or "").strip() or None


def _nodata_value(element: ElementTree.Element) -> float:
    """The value of a NoDataValue element. Its exact bytes, if they are given, outrank its text."""
    if exact := element.get("le_hex_equiv"):
        return struct.unpack("<d", bytes.fromhex(exact))[0]
    return float(element.text or "")


def _read_world(contents: bytes, found: Beside) -> None:
    """Add to `found` the transform of a world file.

    Its six numbers place the centre of the first cell, where a transform has the corner.
    """
    words = contents.decode("utf-8-sig").replace(",", ".").split()
    a, d, b, e, x, y = (float(word) for word in words[:6])
    found.world = _checked([a, b, x - (a + b) / 2, d, e, y - (d + e) / 2])


def _checked(transform: list[float]) -> list[float]:
    """`transform`, if it is finite and can be inverted. See `Grid` for its six numbers."""
    a, b, _, d, e, _ = transform
    if not all(map(math.isfinite, transform)) or a * e == b * d:
        raise ValueError("its cells have no size")
    return transform
