"""Saying what a test shows about the intervals and the estimates, in the terms that a paper reports.

``figures.py`` computes everything once, with the cases divided by the ``columns.py``. ``sentences.py`` puts its
findings into words, ``text.py`` prints them, and ``methods.py`` writes a paragraph for a paper.
"""
