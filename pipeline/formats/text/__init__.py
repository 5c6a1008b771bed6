"""Text as people save it: compressed, in any encoding, and cut into lines and fields."""
