"""What a take should hold, in `templates`: from the calibration, or else from a model of the cabinet."""
