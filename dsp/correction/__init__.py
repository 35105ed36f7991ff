"""From a report of the walls and the bass to an equaliser. Start reading at `design.py`."""
