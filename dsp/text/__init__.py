"""Text files as users save them. It lies here since `CorrectionSettings` takes a house curve by its path."""
