"""Real sound cards, through PortAudio. That runs in a child process, so that it can always be killed."""
