# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 0.24 or less.
description: The extended Kalman filter on Lorenz-96.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 3400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 1
  error: {std: 1}
method: {name: kalman, inflation: 1.0593}   # its square multiplies P by 10^dt
verification:
  burn_in: 400
