"""Reducing one scan to a few numbers for each of its lesions, for ``lesions=``. Internal.

A lesion is a connected component of the predicted mask. In reading order:

- ``finder.py``: `LesionFinder`, which finds and measures the lesions of a prediction with the modules below.
- ``records.py``: the numbers that are kept.
- ``components.py``: finding connected components quickly in a large scan.
- ``scale.py``: turning a component's pixels into sizes and diameters.
- ``spreads.py``: each lesion's spread.
- ``sharing.py``: dividing the true mask among the predicted lesions.
- ``truths.py``: each lesion's true values, and the number of lesions that were missed.
"""
