"""Guarding names that a spreadsheet would run as formulas, by an apostrophe before them in text files."""

from typing import Any

# A name that already looks guarded gets a second apostrophe, so that taking one away always gives the name back.
_FORMULA = r"'*[-=+@\t\r]"
_SIGNED_NUMBER = r"^[-+]\d+\.?\d*$"


def guarded(names: Any) -> Any:
    """Arrow strings as they are written to a text file, with an apostrophe before each that looks like a formula."""
    import pyarrow.compute as pc

    formula = pc.and_not(
        pc.match_substring_regex(names, f"^{_FORMULA}"), pc.match_substring_regex(names, _SIGNED_NUMBER)
    )
    return pc.if_else(formula, pc.utf8_replace_slice(names, 0, 0, "'"), names)


def unguarded(names: Any) -> Any:
    """The names that Arrow strings from a text file stand for."""
    import pyarrow.compute as pc

    if not pc.starts_with(names, "'").true_count:
        return names
    return pc.replace_substring_regex(names, f"^'({_FORMULA})", r"\1")
