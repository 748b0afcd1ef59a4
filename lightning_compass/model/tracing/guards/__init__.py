"""Checking that a step's prediction is a function of one case, and the same function as in the calibration. Internal.

The guarantee rests on both. The fingerprint in `model/guards/` shows only that the weights are the same, so these
checks look at what the step does. Each is made just after a batch has been measured, while the `StepSource` still has
its trace. `model/automatic.py` calls them, and docs/appendix/checks.md says what they do not see.

1. `step_constants.py` compares what every real run shows, such as the threshold, with the calibration.
2. `behaviour.py` compares what the networks give for a made-up case, which comes from `synthetic.py`.
3. `batch_dependence.py` compares a case by itself with the same case in its batch.
4. `label_use.py` checks that ``validation_step`` does not need the true mask to predict.
5. `agreement.py` compares ``predict_step`` with a pipeline that is measured in its place.
"""
