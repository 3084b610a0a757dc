"""The routes to an estimate of the inverse, its error bounds, the result and its file, and streams."""
