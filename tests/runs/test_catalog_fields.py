"""Whatever a device reads, under whatever name, comes back from the catalog."""

import datetime
import json
import math
import shutil
import threading
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import event_model
import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngine
from bluesky_tiled_plugins import TiledWriter
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_st
from ophyd.sim import SynAxis, SynSignalWithRegistry

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, open_catalog, qe_map, replay
from bluesky_loggp.runs import catalog as opening
from bluesky_loggp.runs import packing, values, writer
from tests.helpers import SLICE

RECORD = np.array([(1, 2.5)], dtype=[("a", "i4"), ("b", "f4")])
FIELDS = {
    "int_then_float": [4, 4.2, 5],
    "integers": [1, 2, 3],
    "none_first": [None, 1.5, 2.5],
    "none_then_text": [None, "open", ""],
    "bool_then_number": [True, 2.5, False],
    "booleans": [True, False, True],
    "number_then_text": [1.5, "overload", 2],
    "text_then_number": ["off", 7, "007"],
    "huge": [2**53 + 1, -(2**63), 5],
    "huger": [1, 2**64, 10**700],
    "not_finite": [math.nan, math.inf, -math.inf],
    "large_floats": [1e300, 5e-324, 2.0**70],
    "odd_text": ["a\0b", "", "Å 'x';--\n"],
    "numpy_scalars": [np.float32(0.1), np.uint64(2**64 - 1), np.int8(-1)],
    "spectrum": [np.arange(3), np.arange(3) + 1, np.arange(3) + 2],
    "varying_length": [np.ones(3), np.ones(4), np.array([])],
    "empty_first": [np.array([]), np.ones(2), np.zeros((0, 2))],
    "array_of_ints_then_floats": [[1, 2], [1.5, math.nan], [math.inf, 2**60 + 1]],
    "array_then_number": [np.eye(2), 4, None],
    "number_then_array": [4, np.eye(2), [[1], [2, 3]]],
    "words": [["a"], ["a longer one", "b"], np.array(["c"])],
    "structured": [RECORD, np.repeat(RECORD, 2), RECORD[0]],
    "other_types": [1 + 2j, b"\xff\0", {"a": [1], 2: None, "$loggp": "int"}],
    "Q": [1.0, 2.0, 3.0],
    "q": [4.0, 5.0, 6.0],
    "T(K)": [1, 2, 3],
    "T [K] #1, {a}?&": [1.5, 2.5, 3.5],
    "a'b\";--%=+\\": ["x", "y", "z"],
    "2theta": [10.0, 20.0, 30.0],
    "θ": [np.ones(2), np.ones(2), np.zeros(2)],
    "x" * 61: [1.0, 2.0, 3.0],
    "ts_q": [7.0, 8.0, 9.0],
    "rowid": [3, 2, 1],
    "internal": [np.ones(2), np.ones(2), np.zeros(2)],
    "_dataset_id": [9, 9, 9],
    "Time": [1.0, 2.0, 3.0],
    "time": [0.5, 0.6, 0.7],
    "seq_num": [7, 7, 7],
}
LABELS = {"time": "time_", "seq_num": "seq_num_"}  # a table has these two of its own


class Readings:
    """Reads the next value of each field. As Ophyd does, it describes a field by its first."""

    parent = None

    def __init__(self, fields, name="readings", configuration=None):
        self.name = name
        self.fields = fields
        self.configuration = configuration or {}
        self.triggers = 0

    def trigger(self):
        self.triggers += 1
        return SynAxis(name="done").set(0)

    def read(self):
        return {name: {"value": column[self.triggers - 1], "timestamp": 1.0} for name, column in self.fields.items()}

    def describe(self):
        return {name: data_key(column[0]) for name, column in self.fields.items()}

    def read_configuration(self):
        return {name: {"value": value, "timestamp": 1.0} for name, value in self.configuration.items()}

    def describe_configuration(self):
        return {name: data_key(value) for name, value in self.configuration.items()}


def data_key(first):
    if isinstance(first, list | np.ndarray):
        return {"source": "test", "dtype": "array", "shape": list(getattr(first, "shape", [len(first)]))}
    dtype = "integer" if isinstance(first, int) else "string" if isinstance(first, str) else "number"
    return {"source": "test", "dtype": dtype, "shape": []}


def same(found, expected, none_as_nan=False):
    """Equal to the last digit. A list may stand for an array, and 4.0 for 4; but not "4", nor True for 1."""
    if getattr(getattr(expected, "dtype", None), "names", None):
        return found.dtype == expected.dtype and found.tobytes() == expected.tobytes()
    found, expected = (v.tolist() if isinstance(v, np.ndarray | np.generic) else v for v in (found, expected))
    if isinstance(expected, dict):
        return set(found) == set(expected) and all(same(found[key], expected[key]) for key in expected)
    if isinstance(expected, list):
        return isinstance(found, list) and len(found) == len(expected) and all(map(same, found, expected))
    if isinstance(found, float) and math.isnan(found):
        return (isinstance(expected, float) and math.isnan(expected)) or (none_as_nan and expected is None)
    return found == expected and isinstance(found, bool) == isinstance(expected, bool)


def events_of(documents, stream="primary"):
    documents = list(documents)
    uids = {document["uid"] for name, document in documents if name == "descriptor" and document["name"] == stream}
    events = [document for name, document in documents if name == "event" and document["descriptor"] in uids]
    return sorted(events, key=lambda event: event["seq_num"])


def assert_whole(run, fields, stream="primary"):
    table = run.table(stream)
    events = events_of(run.documents(), stream)
    for name, column in fields.items():
        assert same([event["data"][name] for event in events], list(column)), name
        cells = table[LABELS.get(name, name)].tolist()
        assert all(same(*pair, none_as_nan=True) for pair in zip(cells, column, strict=True)), (name, cells)


@pytest.fixture(scope="module")
def shared_path(empty_catalog, tmp_path_factory):
    """Opening a catalog takes a second or two, so these tests share one."""
    return shutil.copytree(empty_catalog, tmp_path_factory.mktemp("fields") / "runs")


@pytest.fixture
def catalog(RE, shared_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return open_catalog(shared_path, RE)


@pytest.fixture(scope="module")
def odd_run(loop, shared_path):
    engine = RunEngine(loop=loop, context_managers=[])
    catalog = open_catalog(shared_path, engine)
    with pytest.MonkeyPatch.context() as patch:  # as at the pace of a real instrument, each row is written by itself
        patch.setattr(writer.CatalogWriter, "_urgent", lambda self: bool(self._unwritten))
        (uid,) = engine(bp.count([Readings(FIELDS)], 3))
    return catalog[uid]


def test_every_field_comes_back_whole_under_its_own_name(odd_run):
    assert_whole(odd_run, FIELDS)
    assert odd_run.fields() == set(FIELDS)
    assert odd_run.stream_names == ["primary"]
    table = odd_run.table()
    assert set(table) == {"time", *(LABELS.get(name, name) for name in FIELDS)}
    dtypes = table.dtypes[["integers", "T(K)", "huge", "int_then_float", "none_first", "booleans"]]
    assert list(dtypes) == [np.int64, np.int64, np.int64, float, float, bool]
    assert set(odd_run.table(fields=["T(K)", "q"])) - {"time_"} == {"time", "T(K)", "q"}


def test_every_interface_of_the_catalog_gives_the_same(odd_run):
    catalog = odd_run.db
    [searched] = catalog(uid=odd_run.uid)
    assert list(odd_run.data("T(K)")) == list(odd_run.xarray()["T(K)"]) == [1, 2, 3]
    assert list(searched.table()["T(K)"]) == list(odd_run.v2.v1.table()["T(K)"]) == [1, 2, 3]
    for run in (catalog.v2[odd_run.uid], catalog.v3[odd_run.uid]):
        assert list(run) == ["primary"]
        assert list(run.primary.read(["number_then_text"])["number_then_text"].values) == FIELDS["number_then_text"]
    stream = catalog.v2[odd_run.uid]["primary"]
    assert list(stream["q"].read()) == list(stream["data"]["q"].read()) == FIELDS["q"]
    assert [event["data"]["Q"] for event in events_of(odd_run.v2.documents())] == FIELDS["Q"]


def test_tileds_own_client_finds_the_ordinary_fields_and_no_wrong_number(odd_run, shared_path):
    plain = opening._folders[shared_path].client[odd_run.uid]
    dataset = plain["primary"].read()
    for name in ("int_then_float", "integers", "booleans", "q", "spectrum"):
        np.testing.assert_array_equal(dataset[name], FIELDS[name])
    np.testing.assert_array_equal(dataset["huge"], [math.nan, math.nan, 5])
    assert [event["data"]["Q"] for event in events_of(packing.unpack(plain.documents()))] == FIELDS["Q"]


def test_a_scan_from_a_whole_number_to_a_fraction(RE, catalog, instrument, monkeypatch):
    tas, detector = instrument
    monkeypatch.setattr(writer.CatalogWriter, "_urgent", lambda self: bool(self._unwritten))
    RE(bps.mv(tas.h, 1, tas.k, 1, tas.l, 3, tas.en, 4))
    RE(bp.list_scan([detector], tas.en, [5, 5.5]))
    assert list(catalog[-1].table().tas_en_setpoint) == [5, 5.5]


def test_a_run_with_odd_fields_is_replayed_and_resumed(RE, catalog):
    space = SearchSpace({"q": (0, 1)})
    devices = [Readings({"counts (He-3)": [4, 4.2, 5, 6], "Q": [None, 1, "x", []]})], [SynAxis(name="m")]
    agent = RandomAgent(space)
    RE(adaptive_plan(*devices, agent, max_points=3, counts_field="counts (He-3)"))
    RE(adaptive_plan(*devices, RandomAgent(space), max_points=4, counts_field="counts (He-3)", resume=-1))
    resumed = replay(catalog[-1]).observations
    np.testing.assert_array_equal(resumed.x[:3], agent.observations.x)
    assert list(resumed.counts) == [4, 4.2, 5, 6]


def test_streams_of_any_name(RE, catalog):
    names = ["../é ?#%", "", packing.OVERFLOW]
    device = Readings({"x": [np.full(2, 1), *(np.full(2, n + 0.5) for n in range(1, len(names)))]})

    def plan():
        yield from bps.open_run()
        for name in names:
            yield from bps.trigger_and_read([device], name)
        yield from bps.close_run()

    RE(plan())
    run = catalog[-1]
    documents = list(run.documents())
    assert run.stream_names == sorted(run.stop["num_events"]) == sorted(names)
    for name, value in zip(names, device.fields["x"], strict=True):
        assert same(run.table(name).x.tolist(), [value]), name
        assert same([event["data"]["x"] for event in events_of(documents, name)], [value]), name


def test_metadata_and_configuration_come_back_whole(RE, catalog):
    odd = {"flux": 3e17, "seed": 2**80, "limits": [-math.inf, math.nan], "raw": b"\xff", "note": "a\0", "UB": RECORD}
    as_text = {"day": datetime.date(2026, 1, 2), "file": Path("a"), "table": pd.DataFrame({"x": [1]})}
    RE(bp.count([Readings({"x": [1]}, configuration=odd)], md={**odd, **as_text, packing.NOTE: 1}))
    run = catalog[-1]
    expected = {**odd, "day": "2026-01-02", "file": "a", "table": {"x": [1]}, packing.NOTE: 1}
    for start in (run.start, dict(run.documents())["start"]):
        assert same({key: start[key] for key in expected}, expected)
    assert same(run.config_data("readings")["primary"], [odd])
    assert set(run.descriptors[0]["configuration"]) == {"readings"}


def test_metadata_that_is_not_data_is_named_before_a_count(RE, catalog):
    device = Readings({"x": [1]})
    with pytest.raises(OSError, match=r"md\['sample'\]\['mount'\] is of type object, which is not data"):
        RE(bp.count([device], md={"sample": {"mount": object()}}))
    assert device.triggers == 0


def test_a_reading_that_is_not_data_is_kept_as_text(RE, catalog, caplog):
    lock = threading.Lock()
    RE(bp.count([Readings({"x": [1.0, lock, lock], "garbled": ["a", "\udc80", "b"]})], 3))
    run = catalog[-1]
    assert run.table()[["x", "garbled"]].values.tolist() == [[1, "a"], [repr(lock), r"\udc80"], [repr(lock), "b"]]
    assert [event["data"]["garbled"] for event in events_of(run.documents())] == ["a", "\udc80", "b"]
    assert caplog.text.count("['x'] is of type lock") == 1


def store(RE, fields, seq_nums=None, as_page=True, event_time=None):
    """Without a plan, which would take long over so many rows or fields."""
    run = event_model.compose_run()
    stream = run.compose_descriptor("primary", {name: data_key(column[0]) for name, column in fields.items()})
    rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    events = [
        stream.compose_event(row, dict.fromkeys(row, 1), seq_num=seq_num, time=event_time, validate=False)
        for row, seq_num in zip(rows, seq_nums or range(1, len(rows) + 1), strict=True)
    ]
    documents = [("event_page", event_model.pack_event_page(*events))] if as_page else [("event", e) for e in events]
    for name, document in [("start", run.start_doc), ("descriptor", stream.descriptor_doc), *documents]:
        RE.dispatcher.process(event_model.DocumentNames(name), document)
    RE.dispatcher.process(event_model.DocumentNames.stop, run.compose_stop())
    return run.start_doc["uid"]


def test_a_number_after_a_thousand_rows_without_one(RE, catalog):
    fields = {"late": [math.nan] * 1030 + [1.5]}
    assert_whole(catalog[store(RE, fields)], fields)


def test_more_fields_than_a_table_has_columns(RE, catalog):
    fields = {f"channel_{n}": [n, n + 0.5] for n in range(520)}
    assert_whole(catalog[store(RE, fields)], fields)


def test_a_repeated_event_keeps_its_own_array(RE, catalog):
    spectra = [np.full(2, n) for n in range(4)]
    run = catalog[store(RE, {"x": spectra, "y(1)": [0, 1, 2, 3]}, seq_nums=[1, 2, 2, 3])]
    assert [event["data"] for event in events_of(run.documents())] == [{"x": [n, n], "y(1)": n} for n in (0, 2, 3)]
    assert same(run.table().x.tolist(), spectra)


def test_events_from_a_clock_that_is_behind(RE, catalog):
    fields = {"x": [1, "two"]}
    assert_whole(catalog[store(RE, fields, event_time=1)], fields)


def test_a_stream_without_rows_is_an_empty_table(RE, catalog, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, max_points=1, agent="random"))
    run = catalog[-1]
    faults = run.table("faults")
    assert faults.empty
    assert list(faults[faults.kind == "motor"][["message", "target_q", "target_en", "time"]].values) == []
    assert run.table("earlier").counts.sum() == 0
    assert next(iter(catalog(uid=run.uid))).table("faults").empty
    with pytest.raises(KeyError, match=r"no stream 'fault'. It has decisions, primary"):
        run.table("fault")

    def declare_only():
        yield from bps.open_run()
        yield from bps.declare_stream(Readings({"x": [1], "T(K)": [np.ones(2)]}), name="unused")
        yield from bps.close_run()

    RE(declare_only())
    assert catalog[-1].table("unused")[["x", "T(K)"]].empty


def test_a_run_that_was_stored_without_packing_opens_unchanged(loop, shared_path):
    """As the first release stored it, and as other programs do."""
    catalog = open_catalog(shared_path)
    fields = {"n": [1, 2], "x": [math.nan, 0.5], "spectrum": [np.ones(2), np.zeros(2)], "time": [7.0, 8.0]}
    plain_writer = TiledWriter(opening._folders[shared_path].client, max_array_size=0)
    (uid,) = RunEngine(loop=loop, context_managers=[])(bp.count([Readings(fields)], 2), plain_writer)
    run = catalog[uid]
    table = run.table()
    assert all(same(table[LABELS.get(name, name)].tolist(), column) for name, column in fields.items())
    assert events_of(run.documents())[0]["data"] == {"n": 1, "x": None, "spectrum": [1, 1], "time_": 7}
    assert list(run.data("n")) == [1, 2]
    assert run.table("faults").empty


def test_the_first_version_of_the_packing_keeps_opening():
    stored = [json.loads(line) for line in Path(__file__).with_name("packing_1.jsonl").read_text().splitlines()]
    documents = list(packing.unpack(stored))
    assert dict(documents)["start"]["flux"] == 3e17
    expected = [{"n": 1, "T(K)": RECORD, "x": None}, {"n": 2.5, "T(K)": "off", "x": math.nan}]
    assert same([event["data"] for event in events_of(documents, "a/b")], expected)


def test_images_in_a_detectors_own_files_are_referred_to(RE, catalog, tmp_path):
    camera = SynSignalWithRegistry(func=lambda: np.ones((2, 3)), name="image", save_path=str(tmp_path))
    fields = {"T(K)": [4, 4.2]}
    unknown = SynSignalWithRegistry(func=lambda: np.ones(2), name="events", save_path=str(tmp_path))
    unknown._spec = "A_FORMAT_OF_OUR_OWN"
    RE(bp.count([camera, unknown, Readings(fields)], 2))
    run = catalog[-1]
    assert_whole(run, fields)
    documents = list(run.documents())
    resources = {document["data_key"]: document for name, document in documents if name == "stream_resource"}
    assert set(resources) == {"image", "events"}
    assert all(str(tmp_path) in resource["uri"] for resource in resources.values())
    data = [document for _, document in documents if document.get("stream_resource") == resources["events"]["uid"]]
    assert [datum["seq_nums"]["start"] for datum in data] == [1, 2]
    assert run.stop["exit_status"] == "success"


def test_files_of_a_media_type_that_tiled_refuses_are_referred_to(RE, catalog, tmp_path):
    run = event_model.compose_run()
    key = {"source": "test", "dtype": "array", "shape": [1, 2], "dtype_numpy": "<f8", "external": "STREAM:"}
    descriptor = run.compose_descriptor("primary", {"events": key}).descriptor_doc
    resource, compose_datum = run.compose_stream_resource("application/x-ours", tmp_path.as_uri(), "events", {})
    datum = compose_datum({"start": 0, "stop": 1}, {"start": 1, "stop": 2}, descriptor)
    documents = {"descriptor": descriptor, "stream_resource": resource, "stream_datum": datum}
    for name, document in {"start": run.start_doc, **documents, "stop": run.compose_stop()}.items():
        RE.dispatcher.process(event_model.DocumentNames(name), document)
    stored = dict(catalog[-1].documents())
    assert stored["stream_resource"]["uri"] == tmp_path.as_uri()
    assert stored["stream_datum"]["indices"] == {"start": 0, "stop": 1}


def random_value(random, kind):
    shape = [(2,), (2,), (3,), (2, 2), (0,)][random.integers(5)]
    makers = [
        lambda: int(random.integers(-5, 5)),
        lambda: float(random.normal() * 10.0 ** random.integers(-30, 30)),
        lambda: bool(random.integers(2)),
        lambda: random_text(random),
        lambda: random.integers(-(2 ** random.integers(1, 63)), 9, shape),
        lambda: random.choice([0.1, -2.0, math.nan, math.inf], shape).astype(random.choice(["f4", "f8"])),
        lambda: random.integers(2, size=shape).astype(bool),
        lambda: [None, math.nan, -math.inf, 2**53 + 1, -(3**50), RECORD, b"", 1j, [1, "a"]][random.integers(9)],
    ]
    return makers[kind if random.random() < 0.7 else random.integers(len(makers))]()


def random_text(random):
    letters = [*"aAqQ_1" * 4, *" -:,#@&*<>^~|!?$°[]{}()'\"`;%=+\\\t\néÉİßθ😀"]
    return "".join(letters[index] for index in random.integers(len(letters), size=random.integers(1, 5)))


@pytest.mark.parametrize("seed", range(2))
def test_random_fields_come_back_whole(RE, catalog, seed):
    random = np.random.default_rng(seed)
    fields = {random_text(random): [random_value(random, n % 8) for _ in range(5)] for n in range(64)}
    assert_whole(catalog[store(RE, fields, as_page=False)], fields)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()) | st.binary()
ARRAYS = numpy_st.arrays(
    numpy_st.integer_dtypes() | numpy_st.floating_dtypes() | numpy_st.array_dtypes(numpy_st.integer_dtypes()),
    numpy_st.array_shapes(min_dims=0, min_side=0, max_side=3),
)
KEYS = st.text() | st.integers() | st.just("$loggp")


@given(st.recursive(SCALARS | ARRAYS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=5))
def test_any_value_survives_as_a_line_of_text(value):
    line = values.dumps(values.snapshot(value, unknown=None))
    assert line.isascii()
    assert "\n" not in line
    assert same(values.loads(line), value)
