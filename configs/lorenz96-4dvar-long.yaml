# Source: DAPPER 1.8.1's Lorenz-96 setting, observed every 4 steps.
# Expected: an RMS analysis error of 0.39 at the windows' ends, as measured with this config.
description: 4D-Var on Lorenz-96, with windows of 16 steps.

model: {name: lorenz96, size: 40, forcing: 8, dt: 0.05}
twin:
  duration: 16000   # model steps
  background_error: {variance: 0.001}
background:
  covariance: {name: climatological, scale: 0.01}
observations:
  every: 4
  error: {std: 1}
method: {name: 4dvar, window: 16}
verification:
  burn_in: 1600
