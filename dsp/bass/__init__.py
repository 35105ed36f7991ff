"""The power that the loudspeaker radiates where it stands, as its own microphones hear it."""
