"""COMPASS on a prediction that the user states with ``segment=``. A reader of the paper may start here. Internal.

- ``calling.py``: calling the user's function, with plain forward hooks on some layers.
- ``jacobians.py``: the metric's Jacobian at a layer, summed over space. Its principal components are the directions.
- ``perturbations.py``: the prediction with a layer perturbed along a direction, from which ``m(b)`` is measured.
- ``predictions.py``: the cases of one batch, as ``measure/`` asks for them.
- ``agreement.py``: whether a ``predict_step`` and ``segment`` give the same predictions.
- ``source.py``: `SegmentSource`, through which a pass over batches uses all this.
"""
