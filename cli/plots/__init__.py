"""The pictures that `--plot` draws. The commands use only `pictures.py`."""
