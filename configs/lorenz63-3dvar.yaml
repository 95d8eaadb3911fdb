# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 1.04.
description: Cycled 3D-Var on Lorenz-63, with a climatological B.

model: {name: lorenz63, dt: 0.01}
twin:
  state: [1.509, -1.531, 25.46]
  duration: 80000   # model steps
  background_error: {variance: 2}
background:
  covariance: {name: climatological, scale: 0.1, duration: 50000}
observations:
  every: 25
  error: {variance: 2}
method: {name: 3dvar, minimizer: {name: lbfgs, rtol: 1e-6}}
verification:
  burn_in: 1600
