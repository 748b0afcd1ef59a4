"""The parts of the HTML page. Each function yields pieces of HTML, in which users' text is escaped.

In the page's order they are ``first_look.py``, ``validation.py`` with its ``charts.py``, and ``cases.py``. All are
built of ``elements.py``.
"""
