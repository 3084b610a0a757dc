"""Programs that show the library on real data. `make demo` runs them."""
