"""The parts of the HTML page. Each function yields pieces of HTML, in which users' text is escaped."""
