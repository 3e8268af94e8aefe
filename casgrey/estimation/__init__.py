"""What all methods share: the contract, the search, inference and the result."""
