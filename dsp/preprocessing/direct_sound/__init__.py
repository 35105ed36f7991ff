"""The one fit of the direct sound, in `fit`: when it was emitted, how loud each capsule hears it, and through what."""
