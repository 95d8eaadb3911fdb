# Source: DAPPER 1.8.1's experiments, after Bocquet and Sakov (2013).
# Expected: an RMS analysis error of 0.31.
description: The iterative ensemble smoother on Lorenz-96, with overlapping windows.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 12400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 4
  error: {std: 1}
method:
  name: ienks
  members: 20
  window: 16
  shift: 4
  inflation: {name: finite-size, certainty: 2}
verification:
  burn_in: 400
