"""What every other folder builds on: errors, array types, declared records, and the reading of users' text files."""
