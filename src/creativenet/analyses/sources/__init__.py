"""sLORETA source maps, and where two classes differ in them."""
