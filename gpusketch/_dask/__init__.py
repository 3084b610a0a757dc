"""Sketches spread over Dask workers, and matrices spread over them. Imported only when used."""
