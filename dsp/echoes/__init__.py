"""What an echo is, in `rays`, and which echoes a take holds, in `search`."""
