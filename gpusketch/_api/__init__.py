"""The public functions and `Sketcher`. They check their arguments once, and then call down."""
