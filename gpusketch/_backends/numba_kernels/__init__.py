"""The compiled CPU kernels. Each releases the GIL and runs on one thread."""
