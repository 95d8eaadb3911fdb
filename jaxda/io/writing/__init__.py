"""Writing results and covariances."""
