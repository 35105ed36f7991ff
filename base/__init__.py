"""What every other folder builds on: errors, array types, and users' text files."""
