"""Import a directivity that another program has measured. Start reading at `directivity.py`."""
