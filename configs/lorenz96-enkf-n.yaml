# Source: DAPPER 1.8.1's experiments, after Bocquet (2011).
# Expected: an RMS analysis error of 0.21.
description: The EnKF-N on Lorenz-96, with no inflation to tune.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 3400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 1
  error: {std: 1}
method: {name: etkf, members: 24, inflation: finite-size, rotate: true}
verification:
  burn_in: 400
