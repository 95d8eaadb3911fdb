# `jaxda train` learns what the fast variables of the two-scale Lorenz-96 model (Wilks 2005) do to
# the slow ones, from simulated noisy observations of the slow ones alone. `jaxda run` on this file
# shows the model before training, and on the trained.yaml that training writes, after it.
# Source: Wilks (2005), for the two-scale model.
# Expected: `jaxda run` scores better on trained.yaml than on this file.
description: A closure of the two-scale Lorenz-96 model, for `jaxda train`.

model: {name: lorenz96, size: 8, forcing: 20, dt: 0.05}
correction: {name: local-mlp, radius: 2, width: 16, depth: 2, center: 3.5, scale: 5, output_scale: 4}
model_error: {name: diagonal, std: 0.3}
twin:
  model: {name: two-scale-lorenz96, size: 8, fast: 32, forcing: 20, dt: 0.005}
  duration: 3000   # model steps
background:
  covariance: {name: diagonal, variance: 0.1}
observations:
  every: 1
  error: {variance: 0.1}
method: {name: kalman}
verification:
  burn_in: 100
training:
  trainable: [correction, model_error]
  loss: likelihood
  window: 24
  burn_in: 3
  updates: 400
  learning_rate: 0.02
  validation: 0.1
