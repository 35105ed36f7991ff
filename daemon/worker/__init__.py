"""The process that measures or listens, with numpy and numba. The service can always kill it."""
