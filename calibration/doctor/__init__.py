"""What `wallsense doctor` finds out from its sweeps. Start reading at `diagnosis.py`."""
