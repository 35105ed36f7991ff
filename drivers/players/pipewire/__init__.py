"""The correction as a PipeWire sink: the file that defines it, and changing its filter while it plays."""
