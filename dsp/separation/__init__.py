"""From what several loudspeakers played, in turn or at once, to the part that each one played.

`parts.separate` is the way in. `feeds` says which signal goes to which loudspeakers, and checks that against what is
heard. `turns` makes and cuts up takes in which the loudspeakers play one after another.
"""
