"""From aligned responses to walls.

`scene` is the entry point. The `echoes` that the ℓ1 solver finds propose planes, `search` picks the planes that explain
the responses best, and `report` turns those into walls with confidences. The search judges a plane by its `evidence`:
the `likelihood` of the rays that `planes` traces, in the time-frequency `cells` of the responses, averaged under the
`priors`.
"""
