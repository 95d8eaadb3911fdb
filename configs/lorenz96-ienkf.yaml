# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 0.46.
description: The iterative ensemble filter on Lorenz-96, observed every 12 steps.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 36480   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 12
  error: {std: 1}
method: {name: ienks, members: 25, window: 12, inflation: 1.2, rotate: true}
verification:
  burn_in: 400
