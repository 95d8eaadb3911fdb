# The Piscataquis River in Maine: a conceptual model, five of whose parameters a network adjusts
# daily. `jaxda init river` copies this file and the model; put catchment.csv beside them. The manual's
# page on the river says what that file holds. `jaxda train` learns from the days up to
# `training.end`, and `jaxda run` on the trained.yaml that it writes scores the later ones.
description: A hybrid model of a real river, for `jaxda train`. It needs the file catchment.csv.

model: {name: "river.py:step", dt: 24h}
# A date stands for the end of its day, so a row's weather drives the step that leads to its runoff.
start: 1980-09-30
forcing: {file: catchment.csv, value: [precipitation, temperature, pet], shift: -24h}
correction:
  name: adjustment
  outputs: [catch, melt, capacity, evaporation, quickflow]
background:
  state: {low_snow: 0.1, middle_snow: 0.1, high_snow: 0.1, soil: 12, fast: 1, slow: 4, channel: 1,
          recent: 10, runoff: 1}
  covariance: {std: 0.35}
model_error:
  std: {low_snow: 0.05, middle_snow: 0.05, high_snow: 0.05, soil: 0.05, fast: 0.5, slow: 0.3,
        channel: 0.5, recent: 0.05, runoff: 0.175}
observations: {file: catchment.csv, value: runoff, error: {std: 0.35}, unit_check: false}
method: ekf
verification: {file: catchment.csv, start: 1995-10-01}
output: {free_run: true}
training:
  end: 1995-09-30
  positive: [model]
  loss: simulation
  window: 365 days
  clip: 1
  every: 100
  stages:
    - {trainable: [model], updates: 200, learning_rate: 0.05}
    - {trainable: [model, correction], updates: 200, learning_rate: 0.01, weight_decay: 25}
    - trainable: [model, correction, model_error]
      loss: forecast
      window: 180 days
      burn_in: 5 days
      batch_size: 16
      updates: 100
      learning_rate: 0.003
      weight_decay: 6
