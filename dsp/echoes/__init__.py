"""From aligned responses to echoes: the model of one, the search, and the fit of all together."""
