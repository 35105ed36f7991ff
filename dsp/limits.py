"""How large a device may be. Free of numpy, so that a report can be checked cheaply."""

MOST_LOUDSPEAKERS = 8
OUTPUTS = (0, 127)
