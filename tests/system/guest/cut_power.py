"""Stop the machine dead, with nothing flushed, the moment that a file in the state folder is replaced."""

import ctypes
import os

IN_MOVED_TO = 0x80

libc, trigger = ctypes.CDLL(None), os.open("/proc/sysrq-trigger", os.O_WRONLY)
watch = libc.inotify_init()
libc.inotify_add_watch(watch, b"/var/lib/wallsense", IN_MOVED_TO)
while b"result.json" not in os.read(watch, 4096):
    pass
os.write(trigger, b"b")
