"""A model stepped through time: the mesh, Radau collocation, moments, the Kalman update and simulation."""
