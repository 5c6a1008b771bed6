"""A named graph as text, and the ways in which people save text."""

import bz2
import gzip
import lzma

import pyarrow as pa

SAVED = {
    "plain": lambda s: s.encode(),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-be"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "no last newline": lambda s: s.rstrip().encode(),
    "blank lines at the end": lambda s: (s + "\n \n").encode(),
    "trailing blanks": lambda s: s.replace("\n", "  \n").encode(),
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode()),
    "zstd": lambda s: pa.compress(s.encode(), "zstd", asbytes=True),
}


NAMED = 'Source,Target,Weight\nZoë,"van Dijk, Éva",1.5\nZoë,Müller,2\n"van Dijk, Éva",Müller,0.25\nMüller,O\'Neil,4\n'
