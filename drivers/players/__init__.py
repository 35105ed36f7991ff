"""The programs that play music through the correction."""
