"""The HTML report and the LaTeX tables, built from a results folder alone."""
