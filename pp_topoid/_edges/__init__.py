"""Files, plots, reports, studies and the command line."""
