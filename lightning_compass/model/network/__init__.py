"""Perturbing and differentiating a layer of any ``nn.Module``, without changing the module. Internal.

- ``layers.py``: finding a layer by name, and the `Perturbation` that is added to its output.
- ``perturbing.py``: `Perturber`, which measures the metrics under such perturbations.
- ``jacobians.py``: the metrics' summed Jacobians, from which the directions are learned.
- ``ranking.py``: which layers ``layer="auto"`` tries.

The automatic route also spares the work before the layer, by replaying it from a recording:

- ``interception.py``: standing between a thread and the modules that it calls.
- ``names.py``: one name for a submodule and for its counterpart in each copy of the model.
- ``recording.py``: recording one call of a network, and replaying it with the layer perturbed.
- ``replay_plan.py``: finding what must be recorded, and checking the replay against a full pass.
- ``calls.py``: the same for all the calls that a step makes, as in a sliding window.

``process_wide.py`` and ``unwatched.py`` keep these changes from disturbing other threads and other callbacks.
"""
