"""A comparison as tables, figures and a web page."""
