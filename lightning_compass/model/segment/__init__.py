"""COMPASS on a prediction that the user states with ``segment=``. A reader of the paper may start here. Internal.

| File | Job |
| --- | --- |
| `calling.py` | Calling the user's function, with plain forward hooks on some layers |
| `jacobians.py` | The metric's Jacobian at a layer, summed over space, whose principal components are the directions |
| `shifts.py` | The prediction with a layer shifted along a direction, from which ``m(b)`` is measured |
| `predictions.py` | The cases of one batch, as the measuring asks for them |
| `agreement.py` | Whether a ``predict_step`` and ``segment`` give the same predictions |
| `source.py` | What a pass over batches asks of all this |
"""
