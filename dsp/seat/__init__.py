"""Responses that were measured at the seat. Start reading at `measurement.py`."""
