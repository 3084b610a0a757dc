"""Formats that a library decodes: NumPy, MATLAB, HDF5, Arrow, safetensors and workbooks."""
