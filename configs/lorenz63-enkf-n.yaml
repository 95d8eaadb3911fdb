# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 0.54.
description: The EnKF-N on Lorenz-63.

model: {name: lorenz63, dt: 0.01}
twin:
  state: [1.509, -1.531, 25.46]
  duration: 80000   # model steps
background:
  covariance: {name: diagonal, variance: 2}
observations:
  every: 25
  error: {variance: 2}
method: {name: etkf, members: 10, inflation: finite-size, rotate: true}
verification:
  burn_in: 1600
