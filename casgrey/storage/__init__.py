"""The versioned formats: fit, model, data and journal."""
