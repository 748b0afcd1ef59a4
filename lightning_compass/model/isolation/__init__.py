"""Keeping the callback's own runs of the user's code from changing any file, while all other code stays free. Internal.

On the automatic route the callback runs the user's ``predict_step`` itself, on calibration batches and with a layer
perturbed. Many such steps save their masks. Left alone, those runs would overwrite the user's results. So each is ended
just before its first write. ``segment=`` needs none of this.

- ``guard.py``: `WriteGuard`, which runs a function and stops it. Start here.
- ``binding.py``: whether the code that is running belongs to one of our runs.
- ``writers.py``: what counts as a write. ``exemptions.py``: the writes that pass, such as logs.
- ``jobs.py``: following a run into the threads and pools to which it hands work.
- ``profiling.py`` and ``signals.py``: living beside the user's profiler and signal handlers.
"""
