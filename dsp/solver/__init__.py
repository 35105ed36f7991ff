"""The operator Φ on pyFFTW, and the ℓ1 solver in numba."""
