"""The tuned CPU backend and its kernels. Each kernel releases the GIL and runs on one thread."""
