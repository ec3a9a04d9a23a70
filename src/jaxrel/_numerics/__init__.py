"""Numerical kernels. Nothing here knows about reliability."""
