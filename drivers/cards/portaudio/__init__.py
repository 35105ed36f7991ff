"""Real sound cards. PortAudio runs in a child process, which can always be killed."""
