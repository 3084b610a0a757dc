"""Formats that are text: delimited tables, Matrix Market and LIBSVM."""
