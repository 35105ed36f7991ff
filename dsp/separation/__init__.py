"""From what several loudspeakers played, in turn or at once, to the responses of each."""
