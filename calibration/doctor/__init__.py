"""The checks of `wallsense doctor`."""
