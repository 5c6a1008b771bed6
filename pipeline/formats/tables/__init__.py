"""Rows and columns behind one interface, whether they are in delimited text, Parquet, Zarr or a folder of parts."""
