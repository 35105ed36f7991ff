"""Files that other measuring programs share. Start reading at `directivity.py`, or at `seat_files.py`."""
