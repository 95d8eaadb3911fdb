"""Parameters in the state: the settings of a model and the coefficients of a bias."""
