# Source: DAPPER 1.8.1's experiments, after Todter and Ahrens (2015).
# Expected: an RMS analysis error of 0.44.
description: The LETKF on half of Lorenz-96, with Laplace errors.

model: {name: lorenz96, size: 80, forcing: 8, dt: 0.05}
twin:
  duration: 6400   # model steps
background:
  covariance: {name: diagonal, variance: 0.001}
observations:
  every: 2
  network: {stride: 2}
  error: {name: laplace, std: 1}
method: {name: letkf, members: 40, inflation: 1.04, rotate: true, localization: {half_width: 9.1}}
verification:
  burn_in: 400
