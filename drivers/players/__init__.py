"""The programs that play the music: giving them the correction, and pausing them for a sweep."""
