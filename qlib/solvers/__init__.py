"""The exact engines, and the numerical kernels under them."""
