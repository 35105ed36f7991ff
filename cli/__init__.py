"""The `wallsense` command. `commands.py` lists the subcommands, and says which file holds each."""
