"""Getting predictions, and their spreads, from any ``nn.Module`` and a loader. Internal.

This package knows torch, but nothing of Lightning's loops. Read it in this order:

1. `source.py` says what is asked of the user's module. `segment/` answers that by calling the user's ``segment=``, and
   `automatic.py` with `tracing/` by following the module's own steps. `routes.py` picks one of the two.
2. `loop_measurer.py` turns each batch into `Rows`, with the help of `batch_measurer.py` and `positions.py`.
3. `calibrating.py` and `predicting.py` are the two passes built on it. `pooling.py` and `folds.py` join the results of
   several processes or folds. `studies.py` has the passes over unlabelled data.
4. `fitting.py` learns the directions (`training_pass.py`), and for ``layer="auto"`` the layer (`layer_choice.py`,
   with `judging.py`).

They share `host.py` (the loop around the module), `batch_prediction.py` (a prediction as the core takes it),
`recipe_draft.py` (what a loop finds out about the pipeline), `randomness.py` and `unread.py` (incomplete patients).

The subpackages serve those: `inputs/` reads batches, `network/` perturbs layers, `guards/` checks the weights and the
data, and `isolation/` keeps our own runs from writing files.
"""
