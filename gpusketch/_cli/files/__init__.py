"""Matrices from files. The format is told from the content, and nothing is unpickled."""
