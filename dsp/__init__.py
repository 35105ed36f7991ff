"""Signal processing: arrays in, values out. No files, clock or sockets."""
