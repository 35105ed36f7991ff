"""The `wallsense` command: one thin file a subcommand, plus tables and plots."""
