# Source: DAPPER 1.8.1's experiments, after Sakov and Oke (2008) and Sakov et al. (2012).
# Expected: an RMS analysis error of 0.41.
description: Cycled 3D-Var on Lorenz-96, with a climatological B.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 3400   # model steps
  background_error: {variance: 0.001}
background:
  covariance: {name: climatological, scale: 0.02}
observations:
  every: 1
  error: {std: 1}
method: {name: 3dvar, minimizer: {name: lbfgs, rtol: 1e-6}}
verification:
  burn_in: 400
