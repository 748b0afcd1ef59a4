"""The statistics: from measured cases to a calibration, and from a calibration to intervals and warnings.

This package is internal. Its public names are exported by `lightning_compass`.

The method is split conformal prediction with a scale for each case. A case has an estimate, which is the metric of its
predicted mask, and a spread, which is a guess at the size of its error::

    score    = |truth - estimate| / spread                           for each of n calibration cases
    beta     = the ceil((n + 1) (1 - alpha))-th smallest score
    interval = [estimate - beta * spread, estimate + beta * spread]  for a new case

A new case's interval holds its truth exactly when its score is at most beta. If it is exchangeable with the calibration
cases, the chance of that is at least ``1 - alpha``, however poor the spreads are.

**The main path,** in reading order. The first five calibrate, and the others give a new case its interval.

1. `calibrating.py`: `build_calibration`, where `Calibrator.calibrate` enters.
2. `cases.py`: `assemble_cases` turns measured rows into cases, each with an estimate, a spread and a truth.
3. `case_spreads.py`: the formula of the spread.
4. `case_scores.py`: the scores.
5. `calibration.py`: the `Calibration`, which stores the scores. It stores no beta, so ``alpha`` can change later.
6. `applying.py`: `apply_calibration`, where `Calibrator.test` and `Calibrator.predict` enter.
7. `bounding.py`: the `Bounder` asks the calibration for betas, and turns them into intervals.
8. `betas.py` and `quantiles.py`: beta, as a quantile of the scores of the case's group.

**What users give and get:** `guarantee.py`, `results.py` and `joining.py`.

**Preparing rows,** in ways that most cases do not need:

- `true_masks.py`: true masks that turn out to be empty, once all have been seen.
- `readers.py`: one image with the masks of several readers.
- `merging.py`: one case from several rows, such as a patient's slices.
- `compatibility.py`: refusing predictions of another kind than the calibration's.

**Warnings,** none of which changes an interval:

- About the calibration data, `plausibility.py`. About a calibration at one ``alpha``, `diagnostics.py`.
- About new cases, `alarms.py`, which draws on `novelty.py`, `drift.py` and `odd_structures.py`. Beside it are
  `reuse.py` and `warned_cases.py`.
- About both, `uneven_coverage.py`.

**Extras:**

- New cases with no image or no logits: `fallbacks.py`.
- A shifted population: `shift.py` and `weights.py`.
- An interval for each lesion: `lesion_cases.py`, `lesion_bounds.py` and `lesion_results.py`.
- The mean of a population: `cohort.py`.
- Figures for a validation: `quality.py`, `luck.py`, `coverage_curve.py` and `agreement.py`.
"""
