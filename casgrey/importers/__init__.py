"""Model files in, a Model out."""
