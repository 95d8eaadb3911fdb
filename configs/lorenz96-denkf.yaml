# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 0.18.
description: The DEnKF on Lorenz-96, with 40 members.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 3400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 1
  error: {std: 1}
method: {name: denkf, members: 40, inflation: 1.01}
verification:
  burn_in: 400
