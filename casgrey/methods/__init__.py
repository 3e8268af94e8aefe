"""The estimators, a folder for each."""
