"""The linear prediction-error method."""
