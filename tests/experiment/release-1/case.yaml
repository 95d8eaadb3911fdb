# The folders beside this file are what the first release left when Ctrl-C stopped it halfway.
# Never write them again: every later jaxda must resume them.
model: {name: linear, matrix: [[0, 0.9], [-0.9, 0]]}
model_error: {std: 0.3}
twin: {duration: 12, model_error: {std: 0.1}}
background: {covariance: {std: 1.5}}
observations: {every: 2, error: {std: 0.5}}
method: kalman
forecast: 4
output: {chunk: 2, skip: [report]}
training: {trainable: [model_error, observations.error], updates: 4, every: 2, window: 4, batch_size: 2}
