"""`wh`, and Bluesky's magics: `%wa`, `%mov`, `%movr` and `%ct`."""

# ruff: noqa: F821
from bluesky_loggp.facility import in_queue_server

if not in_queue_server():
    from IPython import get_ipython

    from bluesky_loggp.devices.where import describe_position

    class _Where:
        """Where the spectrometer stands. Type `wh` or `%wh`, or call `wh()`."""

        def __repr__(self):
            return describe_position(tas)

        def __call__(self, spectrometer=None):
            print(describe_position(spectrometer or tas))

    wh = _Where()

    if (_shell := get_ipython()) is not None:
        from bluesky.magics import BlueskyMagics

        _shell.register_magics(BlueskyMagics)
        _shell.register_magic_function(lambda line: wh(), magic_name="wh")
