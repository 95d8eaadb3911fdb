"""Methods that join 4D-Var and ensembles. They are exported at the top level."""
