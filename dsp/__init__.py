"""Signal processing, from a recording to a report and its correction. Start reading at `pipeline`.

Functions here take arrays and return values. They use no sound card, socket or clock. The only files that this layer
opens are those of `jit`, which keeps compiled code on disk.
"""
