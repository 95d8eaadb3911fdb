# Source: DAPPER 1.8.1's experiments, after Todter and Ahrens (2015).
# Expected: an RMS analysis error of 0.45.
description: The local NETF on half of Lorenz-96, with Laplace errors.

model: {name: lorenz96, size: 80, forcing: 8, dt: 0.05}
twin:
  duration: 6400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 2
  network: {stride: 2}
  error: {name: laplace, std: 1}
method:
  name: netf
  members: 80
  inflation: 1.1
  error_inflation: 1.6
  localization: {half_width: 9.1}
verification:
  burn_in: 400
