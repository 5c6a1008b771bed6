"""Warnings, by their codes. In the tests, any warning that is not expected is an error."""

import contextlib
import re
import warnings

from schurwalk import SchurwalkWarning


@contextlib.contextmanager
def recorded():
    """Yields a list that holds our warnings once the block has ended."""
    ours = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SchurwalkWarning)
        try:
            yield ours
        finally:
            ours += [found.message for found in caught if isinstance(found.message, SchurwalkWarning)]


@contextlib.contextmanager
def warned(code, naming=""):
    """The block warns with this code and no other. One of the warnings names what the pattern `naming` matches."""
    with recorded() as ours:
        yield
    assert {warning.code for warning in ours} == {code}, ours
    assert any(re.search(naming, str(warning)) for warning in ours), ours
