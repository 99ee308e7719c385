"""A server for the commands `qaiscan` and `qaigrid` of NICOS, which stores each scan as a run.

`server` has the socket, `service` decides whose scan is running, and `scan` follows that scan.
"""
