# Written by jaxda. `jaxda run` on this file repeats the run.
version: 1
model:
  name: linear
  matrix:
  - [0, 0.9]
  - [-0.9, 0]
model_error:
  std: 0.3
twin:
  duration: 12
  model_error:
    std: 0.1
background:
  covariance:
    std: 1.5
observations:
  error:
    std: 0.5
  every: 2
method:
  name: enkf
  members: 4
  inflation:
    name: adaptive
forecast:
  duration: 4
output:
  chunk: 2
  skip: [report]
training:
  trainable: [model_error, observations.error]
  window: 4
  batch_size: 2
  updates: 4
  every: 2
seed: 0
precision: float64
