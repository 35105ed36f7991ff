"""A made-up speaker in a made-up room, behind the interfaces of a sound card."""
