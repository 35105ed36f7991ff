"""Listening mode: impulse responses from a stream of whatever the speaker plays, block by block."""
