"""Running at a facility: the queue server, and following runs from another computer.

This imports none of its modules, because the queue server's manager loads `submission` while a client waits.
"""

import sys


def in_queue_server() -> bool:
    """Whether this process is a queue server's worker, or is listing a profile's plans for one."""
    package = sys.modules.get("bluesky_queueserver")  # it need not be installed
    return package is not None and bool(package.is_re_worker_active())
