"""What is told of a calibration and its cases: the summary, the logged values, tables and the HTML page. Internal."""
