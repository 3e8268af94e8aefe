"""The extended Kalman filter's likelihood."""
