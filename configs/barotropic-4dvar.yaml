description: 4D-Var on the sphere, from 600 simulated height reports every 6 hours.

model:
  name: barotropic
  truncation: 31
  dt: 45min
  deformation_radius: 2000km
twin:
  duration: 48h
  background_error: {name: soar, std: 40, length: 500km}
background:
  covariance: {name: soar, std: 20, length: 500km}   # of height, in m
observations:
  every: 6h
  network: {count: 600}
  error: {std: 10}
method:
  name: 4dvar
  window: 12h
forecast: 24h
