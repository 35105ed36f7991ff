"""From a stream of the programme to impulse responses, block by block."""
