"""Responses from music: frames, and the sums of their cross-spectra."""
