"""The COMPASS method: how a metric responds when the logits, or a layer's output, are perturbed. Internal.

Let ``z`` be the logits (COMPASS-L) or a layer's output (COMPASS-J), and ``d`` a direction in its channels. The
response curve of a case is::

    m(b) = the metric of the hard mask, after b * d has been added at every position of z

So ``m(0)`` is the estimate. A case whose metric changes easily is a doubtful one, and gets a wide interval. A
*response* turns ``m`` into intervals that grow with ``beta``, and a case's score is the least ``beta`` whose interval
holds its truth. The paper is arXiv 2509.22240.

The paper's method, in reading order:

- ``directions.py``: finding ``d`` from the training cases' Jacobians.
- ``curves.py``: ``m(b)``.
- ``intervals.py``: the responses, which give the intervals and the scores.
- ``search.py``: the root search behind the scores of the ``endpoint`` response.
- ``sweep.py``: ``m`` on a fixed grid, and the check that it is monotone.

The default response, ``linear``, is this project's own. It evaluates ``m`` at just one small step each way, the probe:

- ``spreads.py``: probing all the metrics of one prediction. Start here.
- ``probing.py``: how large the probe and the floor are, and the metrics' values at the probe.
- ``discontinuous.py``: the same for metrics that change in jumps.
- ``members.py``: the disagreement of other masks of the case, which widens the spreads.
- ``spread_model.py``: the learned factor on the spreads that ``layer="auto"`` may add.
- ``formulas.py``: which formula combines all that into a metric's spread.

``calculators.py`` binds a metric to the grid of a prediction, and serves both halves.

The values of the constants here are part of the stored format, since a stored score means nothing under others. Those
that were tuned were chosen on held-out cases of the benchmarks' networks, which ``docs/benchmarks/index.md`` lists.
"""
