import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import export_run, fit_map, qe_map
from sim_devices import measured_tas


def ridge(q, en):
    return 0.3 + 4 * np.exp(-0.5 * ((en - 20 - 40 * (q - 1)) / 4) ** 2)


def test_a_run_on_a_measured_map_counts_what_was_measured(RE, documents):
    q, en = (axis.ravel() for axis in np.meshgrid(np.linspace(1, 1.5, 9), np.linspace(5, 45, 21)))
    counts = np.random.default_rng(0).poisson(300 * ridge(q, en))
    fitted = fit_map(pd.DataFrame({"h": q, "k": 0, "l": q, "en": en, "counts": counts, "time": 300}))
    tas, detector = measured_tas(fitted)  # with no header, and energies that the default instrument cannot reach
    RE(qe_map([detector], tas, **fitted.slice.to_dict(), agent="grid", max_points=25, count_time=600))
    table = documents.table()
    assert len(table) == 25
    rates = table["counts"] / table["monitor"] * table["monitor"].median() / 600
    np.testing.assert_allclose(rates, ridge(table["q"], table["en"]), rtol=0.3)

    tas.move(1.25, 0, 1.25, 30)
    on_ridge = detector.expected_rates()[0]
    tas.move(1.8, 0, 1.8, 30)
    assert (on_ridge, detector.expected_rates()[0]) == pytest.approx((4.3, 0.3), rel=0.2)


def test_the_spectrometer_is_that_of_the_header(phonon_run, tmp_path):
    tas, _ = measured_tas(fit_map(export_run(phonon_run, tmp_path / "run.ill")))
    tas.move(*phonon_run.table().loc[7, ["tas_h", "tas_k", "tas_l", "tas_en"]])
    np.testing.assert_allclose(tas.real_position, phonon_run.table().filter(regex=r"tas_a\d$").loc[7], atol=1e-3)
    with pytest.raises(ValueError, match="measured_tas takes a map"):
        measured_tas(tmp_path / "run.ill")
