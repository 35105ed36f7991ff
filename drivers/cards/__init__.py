"""Sound cards, real and simulated, and the boards that they belong to."""
