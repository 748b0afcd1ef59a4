from lightning_compass.conformal.novelty import two_sample_p_value as two_sample_p_value  # MOVED
