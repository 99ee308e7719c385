# Keeps windows alive between commands; with no display, matplotlib falls back on files.
c.InteractiveShellApp.matplotlib = "auto"  # noqa: F821
