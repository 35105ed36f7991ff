"""Signal processing, from a recording to a report and its correction. Start reading at `pipeline`.

Functions here take arrays and return values. They use no sound card, socket or clock. Two of them touch the disk: `jit`
keeps compiled code there, and `design_correction` has `base` read a house curve that a program gives as a path.
"""
