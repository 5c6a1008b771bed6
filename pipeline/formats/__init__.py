"""Reading and writing the files that users have. Not public API."""
