"""Reducing predictions and their truths to the few numbers that the statistics need. Internal.

Masks are large and the statistics need little of them, so each prediction is measured once and then dropped. What is
kept is a `Rows`: for each measured image, every metric's estimate, its truth, and the ingredients of its spread.

One case takes this way from `Calibrator.calibrate`:

1. ``given/cases.py``: `GivenCases` pairs the prediction with its truth and its row of the table.
2. ``given/measurer.py``: `CaseMeasurer.measure` takes the case through steps 3 to 5.
3. ``given/parts.py``: `CaseReader` reads its arrays or files, and yields a `PredictedPart` for each mask (usually one).
4. ``measurer.py``: `PredictionMeasurer` checks that the metrics can read that mask.
5. ``one_prediction.py``: `RowBuilder.build_rows` measures it, and returns its `Rows`.
6. ``given/measurer.py``: `CaseMeasurer.collect` joins the rows of all cases into the public `Measurements`.

The callback's batches join at step 4. A batch and a `PredictedPart` are both `PredictedRows`, the interface in
``predicted.py``, so steps 4 and 5 know nothing of where a prediction came from.

What comes out:

- ``rows.py``: `Rows`, with a `MetricRows` for each metric, and how such records are joined and selected.
- ``measurements.py``: `Measurements`, and the `Evidence` from which warnings are later drawn.

What step 5 calls on:

- ``responses/``: the COMPASS method, which is how a metric responds when the logits or a layer are perturbed.
- ``boundaries.py``: the length of a structure's boundary and the image's contrast there, for the default spread.
- ``truths/``: reading and measuring true masks.
- ``outlines.py`` and ``outline_ranks.py``: the inner and outer masks of ``outline=``.
- ``lesions/``: the numbers of each lesion, for ``lesions=``.
- ``region_logits.py``: one structure's logits at each pixel, which outlines and lesions share.
- ``spacing.py``: the size of the pixels and the plane of the slices.
- ``features.py`` and ``identity.py``: the numbers by which cases are compared, and the hashes that recognise them.
"""
