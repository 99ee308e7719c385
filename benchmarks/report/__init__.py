"""How long a report and a list of runs take, and whether a report's forecast holds in longer runs."""
