"""The paper's five methods, on its own discrete model."""
