from lightning_compass.conformal.weights import forest_of as forest_of  # MOVED
