"""Small scan files of every format, all of the same made-up points."""

import h5py
import numpy as np
import pytest

from tests.helpers import SHARED

REAL = SHARED / "data" / "scans"
needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="../shared/data/scans is absent")

QUANTITIES = ["h", "k", "l", "en", "counts", "monitor", "count_time"]
POINTS = [
    (1.25, 0.0, -0.5, 2.0, 17, 120000, 30.6),
    (1.25, 0.0, -0.5, 2.5, 1204, 120000, 31.2),
    (1.25, 0.0, -0.5, 3.0, 0, 120000, 32.4),
    (1.25, 0.0, -0.5, 3.5, 86, 120000, 33.0),
    (1.25, 0.0, -0.5, 4.0, 35, 120000, 34.2),
]


def values(table):
    return table[QUANTITIES].to_numpy(float)


def block(rows):
    return "".join("".join(f" {value:13.4f}" for value in row) + "\n" for row in rows)


def spice(points=POINTS, names="h k l e detector monitor time", more=""):
    rows = block((number, *point, 1.0, 4.2) for number, point in enumerate(points, 1))
    return (
        "# scan = 7\n# proposal = 1\n# scan_title = a = b\n# monochromator = PG002\n# analyzer = pg(002)\n"
        "# sense = -+-\n# collimation = 48-60-80-120\n# samplename = MnO\n# samplemosaic = 25.0\n"
        f"# latticeconstants = 4,5,6,90,90,90\n# ubmatrix = 0.25,0,0,0,0,0.166667,0,-0.2,0\n{more}"
        f"# col_headers = \n#   Pt. {names} temp sample\n{rows}# Sum of Counts = 1\n# 1:00 PM scan completed.\n"
    )


def taipan(points=POINTS):
    rows = block((number, 9.5, *point, 4.2, 9.5) for number, point in enumerate(points, 1))
    return (
        "# raw_file = TPN1.nx.hdf\n# scan = 1\n# sense = -\n# collimation = o-40-40-0\n# samplemosaic = 0.5\n"
        "# latticeconstants = 4 5 6 90 90 90\n# ubmatrix = 0.25 0 0 0 0 0.166667 0 -0.2 0\n# plane_normal = \n"
        f"# col_headers = \n# Pt. s1 h k l e detector monitor time temp s1\n{rows}"
    )


def ill(points=POINTS, names="QH QK QL EN CNTS M1 TIME", steps="DEN= 0.5", unit="meV"):
    rows = block((number, *point) for number, point in enumerate(points, 1))
    return (
        f"{'R' * 80}\n 1 1 0\n{'V' * 80}\nINSTR: IN99\nTITLE: a scan\n"
        f"POSQE: QH= 1.25, QK= 0.0, QL= -0.5, EN= 2.0, UN={unit}\nSTEPS: {steps}\n"
        "PARAM: DM= 3.355, DA= 3.355, SM=-1., SS= 1., SA=-1.\nPARAM: FX= 2., KFIX= 2.662\n"
        "PARAM: AS= 4.0, BS= 5.0, CS= 6.0\nPARAM: AA= 90.0, BB= 90.0,CC= 90.0, ETAS= 25.0\n"
        "PARAM: AX= 1, AY= 0, AZ= 0\nPARAM: BX= 0, BY= 0, BZ= 1\nPARAM: MN=*******, TT= 4.2\n"
        f"FORMT:\nDATA_:\n PNT {names}\n{rows}"
    )


def ice(points=POINTS, flips="A" * 99):
    rows = "".join(f"{flip} N/A [1,2,3] 4.2 {block([point])}" for flip, point in zip(flips, points, strict=False))
    return (
        "#ICE 0.4.0\n#InstrName BT7\n#Signal 9 SDC1\n#FixedE Ei 14.7\n#Lattice 4 5 6 90 90 90\n#Orient 1 0 0 0 0 1\n"
        "#MonoSpacing 3.35416\n#AnaSpacing 3.35416\n"
        f"#Columns FLIP Detector HKL Temp QX QY QZ E SDC1 Monitor Time\n{rows}"
    )


def icp(points=POINTS, base="NEUT", comment="a scan"):
    rows = block((*point[:4], 4.2, point[6] / 60, point[4]) for point in points)
    return (
        f"'abc001.bt9' 'Jan  2 2003 04:05' 'Q'  {points[0][5] / 2:.1f}  2  '{base}'  5  'RAW'\n"
        f"  Filename Date Scan Mon Prf Base #pts Type\n{comment}\n"
        " 40 47 40 0  25 20 35  1 0 0  0.000  0 0 1\n Collimation Mosaic Xstal Orientation\n"
        " 4.0 5.0 6.0 90.0 90.0 90.0\nLattice Parameters in real space\n"
        " 3.0 0.5 14.7 3.354 3.354 0.0 0.0\n E center Delta E EM fixed M-dsp A-dsp Tmp strt Tmp inc\n"
        " 1.25 0 -0.5 0 0 0 0\n Q (hkl scan center) Delta Q (hkl) Hfield\n"
        f" Q(x) Q(y) Q(z) E T-act min Counts\n{rows}"
    )


def nicos(points=POINTS, unit="meV", second=0):
    rows = "".join(
        "\t".join(map(str, (h, k, l, en, 4.2, "not ready", ";", seconds, monitor, 0, second, counts))) + "\n"
        for h, k, l, en, counts, monitor, seconds in points
    )
    return (
        "### NICOS data file, created at 2020-01-02 03:04:05\n#  number : 3\n### Sample and alignment\n"
        "#  Sample_lattice : (4.0, 5.0, 6.0) A\n#  Sample_angles : [90, 90, 90] deg\n"
        "#  Sample_orient1 : [1, 0, 0]\n#  Sample_orient2 : [0, 0, 1]\n#  mono_dvalue : 3.355 A\n"
        "#  ana_dvalue : 3.355 A\n#  tas_scanmode : CKF\n#  tas_scanconstant : 1.55 A-1\n"
        "#  tas_scatteringsense : (-1, 1, -1)\n#  mono_mosaic : 0.5 deg\n### Scan data\n"
        "# h\tk\tl\tE\tTs\tstate\t;\ttimer\tmon1\tmon2\tdet1\tdet2\n"
        f"# rlu\trlu\trlu\t{unit}\tK\t-\t;\ts\tcts\tcts\tcts\tcts\n{rows}### End of NICOS data file x\n"
    )


def table(points=POINTS, names="h,k,l,en,counts,monitor,count_time"):
    return "\n".join([names, *(",".join(map(str, point)) for point in points)]) + "\n"


def nxtas(path, points=POINTS, matrix=((0.25, 0, 0), (0, 0.2, 0), (0, 0, 1 / 6)), entries=("entry",)):
    """With names of its own for the groups, and one value for what does not change."""
    h, k, l, en, counts, monitor, seconds = np.array(points).T
    with h5py.File(path, "w") as file:
        for name in entries:
            groups = {
                "": ("NXentry", {"definition": "NXtas"}),
                "crystal": ("NXsample", {"qh": h, "qk": k[0], "ql": l, "en": en, "temperature": 4.2}),
                "tas": ("NXinstrument", {}),
                "tas/tube": ("NXdetector", {"data": counts.astype(int)}),
                "tas/analyser": ("NXcrystal", {"ef": np.full(len(h), 14.7)}),
                "beam": ("NXmonitor", {"data": monitor, "count_time": seconds / 60}),
            }
            for where, (kind, fields) in groups.items():
                group = file.require_group(f"{name}/{where}")
                group.attrs["NX_class"] = np.bytes_(kind)
                group.update(fields)
            file[f"{name}/beam/count_time"].attrs["units"] = "min"
            file[f"{name}/crystal"].update(unit_cell=[4, 5, 6, 90, 90, 90], orientation_matrix=np.ravel(matrix))
    return path


def nice(points=POINTS, motor="et(meV)"):
    rows = "".join(
        f"{n} {en} {monitor} {counts} {seconds} {counts} 14.7 {14.7 + en} 1 {h} {k} {l} 4.2 20.0 time\n"
        for n, (h, k, l, en, counts, monitor, seconds) in enumerate(points, 1)
    )
    cell = "".join(
        f"#sampleIndexToLattice{name}.map {{1:{value},2:9}}\n"
        for name, value in zip(("A", "B", "C", "Alpha", "Beta", "Gamma"), (4, 5, 6, 90, 90, 90), strict=True)
    )
    return (
        f"#filename a1\n#experiment.title a scan\n{cell}#scatteringPlane.hkl1 [1,0,0]\n#scatteringPlane.hkl2 [0,0,1]\n"
        f"##pt {motor} monitor roi time(s) counts ef(meV) ei(meV) sample H K L temp(K) "
        f"reactorPower.coldSourceTemperature(K) cmode\n{rows}"
    )


TEXT_FORMATS = {write.__name__: write for write in (spice, taipan, ill, ice, icp, nicos, nice, table)}


def ill_nexus(path, points=POINTS, names="QH QK QL EN Detector Monitor1 Time", *, channels=1, pixels=1, labels=True):
    """In single precision, and with room for two points more, as when a scan was stopped."""
    names = names.split()
    data = np.pad(np.array(points, dtype=np.float32).T, ((0, 0), (0, 2)))
    cell = dict(zip(("a", "b", "c", "alpha", "beta", "gamma"), (4, 5, 6, 90, 90, 90), strict=True))
    sample = {"qh": 1.25, "qk": 0, "ql": -0.5, "en": 4, "temperature": 4.2, "fx": 2, "sense": 1, "ax": 1, "bz": 1}
    sample |= dict.fromkeys(("ay", "az", "bx", "by"), 0) | {f"unit_cell_{name}": x for name, x in cell.items()}
    described = {"scanned": [int(i < len(names) - 3) for i in range(len(names))]}
    if labels:
        described["label"] = np.bytes_(names)
    else:
        described |= {"axis": described["scanned"], "name": np.bytes_([*names[:-3], *3 * ["Acquisition"]])}
        described["property"] = np.bytes_(["Position"] * (len(names) - 3) + names[-3:])
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry0")
        entry.attrs["NX_class"] = np.bytes_("NXentry")
        entry["instrument_name"] = np.bytes_(["IN99"])
        entry.update({f"sample/{name}": [value] for name, value in sample.items()})
        entry["sample/additional_environment/MagneticField/field"] = [2.5]
        for crystal, own in (("Monochromator", {"ki": 3.0}), ("Analyser", {"kf": 2.662})):
            entry.update({f"IN99/{crystal}/{k}": [v] for k, v in {"d_spacing": 3.355, "sens": -1, **own}.items()})
        entry["data_scan/pal_steps"] = [channels]
        entry["data_scan/detector_data/data"] = np.zeros((len(points), pixels, 1))
        entry["data_scan/scanned_variables/data"] = data
        entry.update({f"data_scan/scanned_variables/variables_names/{k}": v for k, v in described.items()})
    return path


def saved(folder, text, name="scan", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return path
