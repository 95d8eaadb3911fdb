description: "4D-Var in a three-dimensional atmosphere, from simulated sondes and surface stations."
model: {name: primitive-equations, truncation: 15, levels: 6, dt: 90min}
precision: float32
twin: {duration: 24h, spin_up: 96h}
background:
  covariance: {name: atmosphere, std: 40, length: 900km}
observations:
  - name: sondes
    variable: [u, v, t]
    every: 6h
    network: {count: 200, levels: [850, 700, 500, 300, 200]}
    error: {std: {u: 2, v: 2, t: 1}}
  - name: stations
    variable: ps
    every: 3h
    network: {count: 400}
    error: {std: 1 hPa}
method: {name: 4dvar, window: 12h}
forecast: 24h
