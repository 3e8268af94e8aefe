"""The unscented Kalman filter's likelihood."""
