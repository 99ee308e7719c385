"""The ordinary plans at a facility: in the queue server, and over EPICS."""

import pytest
from bluesky_queueserver.manager.profile_ops import existing_plans_and_devices_from_nspace, prepare_plan, validate_plan

from bluesky_loggp import align_crystal, const_e, const_q
from bluesky_loggp.facility.queued_scans import queueable_scan
from sim_devices.mounted import misaligned_tas
from tests.facility.services import BARE, until


def test_the_scans_and_the_alignment_are_checked_at_submission_and_run(RE, documents):
    tas, detector = misaligned_tas("crystal_field", turn=0.3)
    profile = {plan.__name__: queueable_scan(plan) for plan in (const_q, const_e, align_crystal)}
    profile.update(tas=tas, detector=detector)
    plans, devices, *in_profile = existing_plans_and_devices_from_nspace(nspace=profile)

    def submit(name, *arguments, **keywords):
        item = {"name": name, "args": [["detector"], "tas", *arguments], "kwargs": keywords}
        accepted, message = validate_plan(item, allowed_plans=plans, allowed_devices=devices)
        if not accepted:
            raise ValueError(message)
        prepared = prepare_plan(
            {**item, "user_group": "users"},
            plans_in_nspace=in_profile[0],
            devices_in_nspace=in_profile[1],
            allowed_plans={"users": plans},
            allowed_devices={"users": devices},
            nspace=profile,
        )
        return prepared["callable"](*prepared["args"], **prepared["kwargs"])

    RE(submit("align_crystal", [[2, 2, 0]], num=11, width=2))
    assert documents.table("reflections").a3[0] == pytest.approx(58.005 - 0.3, abs=0.02)
    RE(submit("const_q", [1, 1, 3], [2, 4], 2, monitor=1000))
    assert list(documents.table().tas_en) == pytest.approx([2, 4])
    RE(submit("const_e", [1, 1, 3], [1, 1, 2.5], 4, step=0.5))
    assert list(documents.table().tas_l) == pytest.approx([3, 2.5])
    for wrong, cause in [(([1, 1], [2, 4], 2), "hkl"), (([1, 1, 3], [2, 4], 1), "out of range")]:
        with pytest.raises(ValueError, match=cause):
            submit("const_q", *wrong)


@pytest.mark.parametrize("kind", ["classic", "asynchronous"])
def test_they_drive_motor_and_scaler_records(RE, documents, request, records, kind):
    tas, detector = request.getfixturevalue(kind)
    until(lambda: tas.spectrometer.limits["a4"] == (-125, -5), "the usual limits")
    RE(const_q([detector], tas, (1, 1, 3), (2, 4), 2, monitor=5000))
    assert documents.table()[["en", "monitor"]].to_numpy().ravel() == pytest.approx([2, 5000, 4, 5000], abs=0.01)
    request.addfinalizer(lambda: setattr(tas, "spectrometer", BARE))  # other tests share the device
    RE(align_crystal([detector], tas, (2, 2, 0), num=11, width=2.5, search=0))  # on the phonons' diffuse scattering
    assert documents.table("reflections").a3[0] == pytest.approx(58.005, abs=0.1)
    assert tas.spectrometer.orientation != BARE.orientation
    assert records.refused() == 0
