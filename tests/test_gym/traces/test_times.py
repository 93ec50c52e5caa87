"""Traces as people have them: with times, words and negative readings."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cases import SMALL
from crmac_gym import Episode, Levels, ScenarioWarning

HOURS = pd.date_range("2021-06-01", periods=240, freq="h")
SUN = pd.Series(np.maximum(0, np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12)).round(3), HOURS)
CLEAN = SMALL.fit(harvest_uj=SUN.to_numpy())
FORMS = {
    "index": lambda x: x,
    "column": lambda x: x.rename("sun").rename_axis("when").reset_index(),
    "text": lambda x: pd.DataFrame({"when": x.index.astype(str), "sun": x.to_numpy()}),
    "day first": lambda x: x.set_axis(x.index.strftime("%d.%m.%Y %H:%M")),
    "date and time": lambda x: pd.DataFrame({"d": x.index.date, "t": x.index.time, "sun": x.array}),
    "polars": lambda x: pl.DataFrame({"when": x.index.to_numpy(), "sun": x.to_numpy()}),
    "polars text": lambda x: pl.DataFrame({"at": list(map(str, x.index)), "sun": x.to_numpy()}),
}
FAULTS = {
    "missing.* 2021-06-01 17:00": SUN[(SUN > 0) | SUN.index.isin(HOURS[[*range(7), -1]])],
    "repeated.* 2021-06-02 09:00": pd.concat([SUN[:34], SUN[33:]]),
    "out of order.* 2021-06-01 00:00": pd.concat([SUN[100:], SUN[:100]]),
    "uneven.* 2021-06-02 06:20": SUN.rename({HOURS[30]: HOURS[30] + pd.Timedelta("20min")}),
}


@pytest.mark.parametrize("form", FORMS)
def test_even_times_change_nothing_and_are_never_a_users_readings(form):
    assert SMALL.fit(harvest_uj=FORMS[form](SUN)) == CLEAN


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("form", FORMS)
def test_a_fault_is_named_with_its_first_time_and_a_line_that_mends_it(form, fault):
    trace = FORMS[form](FAULTS[fault])
    with pytest.warns(ScenarioWarning, match=f"^harvest_uj: .*{fault}") as told:
        SMALL.fit(harvest_uj=trace)
    line = re.search(r"use: (.*?)( \(if .*)?$", str(told[0].message))[1]
    assert SMALL.fit(harvest_uj=eval(line, {"x": trace, "pd": pd, "pl": pl})) == CLEAN


@pytest.mark.parametrize(
    "use",
    [
        lambda x: Episode.windows(SMALL, harvest_uj=x),
        lambda x: SMALL.fit(pu_active=x > 0.5),
        lambda x: Levels.from_trace(x, 3),
        lambda x: SMALL.fit(h=x.set_axis(x.index.strftime("%d-%b-%Y %H:%M"))),
        lambda x: SMALL.fit(
            h=x.set_axis(
                pd.Index(
                    x.index.strftime("%j%H").astype(int) // 100 * 24 + x.index.hour, name="utc_time"
                )
            )
        ),
        lambda x: SMALL.fit(h=x.to_period("h")),
        lambda x: SMALL.fit(h=x.set_axis(x.index - x.index[0])),
        lambda x: SMALL.fit(h=pd.DataFrame({"time_ms": x.index.hour + 24 * x.index.day, "h": x})),
    ],
)
def test_every_reader_checks_every_kind_of_clock(use):
    use(SUN)
    with pytest.warns(ScenarioWarning, match="rows are missing"):
        use(SUN[SUN > 0])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-10-26", periods=240, freq="h", tz="Europe/Berlin"),
        pd.date_range("2021-03-01", periods=240, freq="6h").tz_localize("Europe/Berlin"),
        HOURS + pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, 240), "s"),
        pd.date_range("1996-05-27", periods=120, freq="h").append(HOURS[:120]),
        pd.date_range("2001-01", periods=240, freq="MS"),
        pd.Index(HOURS.strftime("%H:%M")),
    ],
    ids=["summer time", "by the wall clock", "jitter", "a typical year", "months", "hours"],
)
def test_what_is_no_gap(times):
    assert SMALL.fit(harvest_uj=SUN.set_axis(times)) == CLEAN


def test_dates_beside_hours_and_zones_in_polars():
    split = pd.DataFrame({"day": HOURS.date, "hour": HOURS.time, "sun": SUN.to_numpy()})
    utc = pd.date_range("2021-10-26", periods=240, freq="h").to_numpy()
    zoned = pl.Series("at", utc).dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Berlin")
    for trace in (split, pl.DataFrame({"at": zoned, "sun": SUN.to_numpy()})):
        assert SMALL.fit(harvest_uj=trace) == CLEAN
    with pytest.raises(ValueError, match="holds times"):
        SMALL.fit(harvest_uj=zoned)


def test_readings_are_not_taken_for_times_by_their_name_nor_hours_for_readings():
    both = pd.DataFrame({"hour": HOURS.hour, "T": SUN, "t_1": SUN / 2})
    assert SMALL.fit(harvest_uj=both) == SMALL.fit(harvest_uj=np.c_[SUN, SUN / 2])
    with pytest.warns(ScenarioWarning, match="gaps went unchecked"):
        SMALL.fit(harvest_uj=both.reset_index(drop=True))
    assert Levels.from_samples(SUN[SUN > 0], 3) == Levels.from_samples(SUN[SUN > 0].to_numpy(), 3)


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        (
            pd.date_range("1996-05-27", periods=120, freq="h")
            .append(HOURS)
            .append(pd.date_range("1980-06-11", periods=9, freq="h")),
            "coerce_year",
        ),
        (pd.MultiIndex.from_product([["roof"], HOURS]), "unstack"),
        (pd.date_range("2023-02-20", periods=400, freq="h").delete(range(216, 240)), "03-02 00:00"),
    ],
)
def test_no_line_is_advised_that_would_spoil_the_trace(times, advice):
    trace = pd.Series(np.resize(SUN, len(times)), times)
    with pytest.warns(ScenarioWarning, match=advice):
        SMALL.fit(harvest_uj=trace if advice[0] == "0" else trace.drop(times[12]))


def test_a_lazy_frame_is_refused():
    with pytest.raises(ValueError, match=r"x\.collect"):
        SMALL.fit(harvest_uj=FORMS["polars"](SUN).lazy())


def test_a_bare_column_of_times_is_refused():
    with pytest.raises(ValueError, match=r"column 0 rises in every row.*np\.delete\(x, 0"):
        SMALL.fit(harvest_uj=np.c_[np.arange(240), SUN])


@pytest.mark.parametrize(
    ("name", "readings", "cause"),
    [
        ("harvest_uj", np.where(SUN > 0.8, 450 * SUN, -2 - SUN), r"^(?!.*dB).*np\.clip"),
        ("harvest_uj", 15 * SUN - 30, "dB"),
        ("harvest_uj", 4 * SUN - 6, "^(?!.*marker).*dBm"),
        ("harvest_uj", 20 * np.sin(np.arange(240)) - 5, "^(?!.*marker).*dBm"),
        ("harvest_uj", np.round(3 * np.sin(np.arange(240)), 1), "^(?!.*marker).*dBm"),
        ("harvest_uj", np.where(SUN > 0, 8 * SUN, -4.995), "missing-data marker"),
        ("harvest_uj", np.full(240, -70), "dBm"),
        ("h", 30 * SUN - 3, "dB"),
        ("h", np.append(20 + SUN, -1.4), "dB"),
        ("g", np.where(SUN > 0, SUN, -999), "missing-data marker"),
    ],
)
def test_negative_readings_are_judged_by_what_they_are_of(name, readings, cause):
    with pytest.raises(ValueError, match=cause):
        SMALL.fit(**{name: readings})


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical, pl.Series])
@pytest.mark.parametrize("words", [("idle", "Busy"), ("OFF", " on"), ("False", "TRUE"), "01"])
def test_the_pu_may_be_given_in_words(words, form):
    on_air = (SUN > 0.5).tolist()
    assert SMALL.fit(pu_active=form([words[x] for x in on_air])) == SMALL.fit(pu_active=on_air)


def test_an_unknown_word_is_named():
    with pytest.raises(ValueError, match=r"holds 'bussy'.* busy and idle"):
        SMALL.fit(pu_active=["idle", "bussy"] * 9)


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    ("layout", "step"),
    [("%Y%m%d", "D"), ("%Y%m%d%H", "h"), ("%Y%m%d%H%M", "30min"), ("%Y%m%d%H%M%S", "20s")],
)
def test_times_that_are_all_digits_have_a_gap_only_where_a_row_is_missing(layout, step, kind):
    digits = pd.date_range("2020-12-30", periods=len(SUN), freq=step).strftime(layout)
    columns = {"TIMESTAMP": list(map(kind, digits)), "sun": SUN.to_numpy()}
    trace = pd.DataFrame(columns)
    for whole in (trace, trace.set_index("TIMESTAMP"), pl.DataFrame(columns)):
        assert SMALL.fit(harvest_uj=whole) == CLEAN

    trace = trace.drop(index=3)
    with pytest.warns(ScenarioWarning, match="rows are missing") as told:
        SMALL.fit(harvest_uj=trace)
    line = re.search(r"use: (.*?)( \(if .*)?$", str(told[0].message))[1]
    assert SMALL.fit(harvest_uj=eval(line, {"x": trace, "pd": pd})) == CLEAN


DIGITS = HOURS.strftime("%Y%m%d%H%M").astype("int64").to_numpy()


@pytest.mark.parametrize(
    ("label", "times", "fault"),
    [
        ("timestamp", DIGITS[:120].repeat(2), "repeated"),
        ("seconds_utc", 3600 * np.arange(120).repeat(2), "repeated"),
        ("date", DIGITS // 10_000, "repeated"),
        ("YYYYMMDDHHMM", DIGITS[::-1], "out of order"),
    ],
)
def test_times_as_numbers_are_never_a_users_gain(label, times, fault):
    gains = np.random.default_rng(0).exponential(size=len(times))
    with pytest.warns(ScenarioWarning, match=fault):
        fitted = SMALL.fit(h=pd.DataFrame({label: times, "gain": gains}))
    assert fitted == SMALL.fit(h=gains)


def test_a_gap_is_found_in_an_unnamed_index_of_digits():
    with pytest.warns(ScenarioWarning, match="missing"):
        SMALL.fit(harvest_uj=SUN.set_axis(DIGITS).drop(DIGITS[100:110]))
