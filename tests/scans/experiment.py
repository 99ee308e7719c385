"""A made-up experiment's folder, as SPICE lays it out."""

import numpy as np

from tests.scans import files

ENERGIES = np.arange(1, 6.1, 0.5)
NAMES = "h k l e time detector monitor s1 s2 bbl ef dc tsample"


class Experiment:
    """Writes one scan after another, with readbacks that scatter and with Poisson counts."""

    def __init__(self, top, seed=0):
        self.top = top
        self.folder = top / "Datafiles"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.rng = np.random.default_rng(seed)
        self.number = 0

    def scan(self, h, k, l, en=ENERGIES, *, dc=0.0, kelvin=1.5, ef=14.7, seconds=60.0, beam=1.0, motor=None, cell=4.0):
        h, k, l, en, kelvin = np.broadcast_arrays(h, k, l, en, kelvin)
        size, rng = len(h), self.rng
        rate = 0.2 + 2 * np.exp(-0.5 * ((en - 2 - 2 * (h % 1) - dc / 460) / 0.4) ** 2)
        columns = [
            *(index + rng.normal(0, 1e-4, size) for index in (h, k, l)),
            en + rng.normal(0, 1e-3, size),
            np.full(size, seconds),
            rng.poisson(beam * seconds * rate),
            rng.poisson(beam * seconds * 1000, size),
            30 + 0.2 * np.arange(size),
            60 - 0.3 * np.arange(size),
            np.full(size, 10.0 + self.number % 3),
            ef + rng.normal(0, 1e-3, size),
            np.full(size, dc),
            kelvin * (1 + rng.normal(0, 0.003, size)),
        ]
        text = files.spice(np.transpose(columns), NAMES, f"# def_x = {motor or 'e'}\n")
        self.number += 1
        name = f"HB9_exp0001_scan{self.number:04d}.dat"
        return files.saved(self.folder, text.replace("latticeconstants = 4,", f"latticeconstants = {cell},"), name)

    def line(self, places=(1.0, 1.1, 1.2, 1.3), **conditions):
        return [self.scan(h, 0, 0, **conditions) for h in places]

    def rock(self, h=1.0, l=0.0):
        return self.scan(h, 0, l + np.linspace(-0.03, 0.03, 7), 0.0, seconds=1.0, motor="s1")


def usual(top):
    """Two slices, the first at two voltages and two temperatures; alignment, a scan of temperature and a log book."""
    made = Experiment(top)
    made.rock()
    made.rock(0.0, 2.0)
    made.scan(1 + np.linspace(-0.04, 0.04, 9), 0, 0, 0.0, seconds=1.0)
    made.line()
    made.line(dc=460.0)
    made.line((1.1, 1.2, 1.3), kelvin=50.0)
    for l in (0.2, 0.4, 0.6):
        made.scan(2, 0, l)
    made.scan(1, 0, 1, 0.0, kelvin=np.linspace(2, 60, 12), motor="tsample")
    made.scan(1.15, 0, 0, beam=0.0)
    files.saved(top, "Monday: aligned the crystal\n", "LogFile.txt")
    return made
