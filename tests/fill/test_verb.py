"""`barm.fill` works out what the data are, and gives back the same kind of thing."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import verb_cases
import xarray as xr
from fields import clouds, weather
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import barm


def hide(values, share=0.15, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(values)) < share, np.nan, values)


def plain_table(rows=200):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, 2)) @ random.standard_normal((2, 4))
    return pd.DataFrame(20 + X + 0.2 * random.standard_normal(X.shape), columns=[*"abcd"])


@pytest.fixture(scope="module")
def stations():
    """Three stations share the weather, and each has gaps of its own."""
    random, hours = np.random.default_rng(0), 240
    weather = lfilter([1], [1, -0.8], random.standard_normal((hours, 2)), 0)
    parts = []
    for name, scale in zip("ABC", (1, 2, 30), strict=True):
        values = scale * (10 + weather + 0.1 * random.standard_normal((hours, 2))) * [1, 50]
        times = pd.date_range("2024-03-01", periods=hours, freq="h")
        parts.append(
            pd.DataFrame({"station": name, "time": times, "t": values[:, 0], "p": values[:, 1]})
        )
    gappy = (full := pd.concat(parts, ignore_index=True)).copy()
    gappy[["t", "p"]] = full[["t", "p"]].mask(np.repeat(random.random((120, 2)) < 0.1, 6, 0))
    by_hand = verb_cases.by_hand(gappy, barm.BARMImputer(ordered=True))
    return full, gappy, verb_cases.error(by_hand, full, gappy)


@pytest.mark.parametrize("number", range(6))
def test_every_layout_of_a_panel_does_as_well_as_a_pivot_by_hand(stations, number):
    full, gappy, by_hand = stations
    _, data, back = list(verb_cases.layouts(gappy))[number]
    result = barm.fill(data)
    assert type(result.data) is type(result.std) is type(result.guessed) is type(data)
    found, known = back(result.data), gappy.iloc[:, 2:].notna().to_numpy()
    assert np.array_equal(found[known], full.iloc[:, 2:].to_numpy()[known])
    assert verb_cases.error(found, full, gappy) < 1.1 * by_hand
    assert result.schema.units == ("station",) and result.schema.clock == ("time",)
    assert "times that of the best simple remedy" in repr(result)
    first, second = map(back, result.sample(2))
    assert np.array_equal(first == second, known)


def test_the_imputer_arranges_a_panel_alike_and_still_serves_new_units(stations, tmp_path):
    full, gappy, by_hand = stations
    imputer = barm.BARMImputer(ordered=True).fit(indexed := gappy.set_index(["station", "time"]))
    found = imputer.transform(indexed).to_numpy()
    assert verb_cases.error(found, full, gappy) < 1.1 * by_hand
    imputer.save(tmp_path / "model.npz")
    assert np.allclose(barm.load(tmp_path / "model.npz").transform(indexed), found, 1e-9)
    new = imputer.transform(indexed.loc[["A"]].rename({"A": "D"}))
    assert np.abs(new["t"].to_numpy() - full["t"][:240]).mean() < 0.3
    named = barm.BARMImputer(ordered=True, groups="station").fit_transform(indexed)
    assert np.array_equal(named, found)


@pytest.mark.parametrize(
    "make",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy("f4"),
        lambda X: np.ma.masked_invalid(X.to_numpy()),
        lambda X: X["a"],
        lambda X: X["a"].to_numpy(),
        lambda X: pl.from_pandas(X["a"]),
        lambda X: pa.array(X["a"]),
        lambda X: xr.DataArray(X.to_numpy(), name="v", attrs={"units": "m"}),
    ],
)
def test_the_same_kind_of_thing_comes_back(make):
    data = make(plain_table(60).transform(lambda own: hide(own, seed=ord(own.name))))
    result = barm.fill(data)
    before, after = (np.ma.filled(np.asanyarray(own), np.nan) for own in (data, result.data))
    assert type(result.data) is type(data) and after.dtype == before.dtype
    assert np.array_equal(np.where(np.isnan(before), after, before), after)
    assert np.array_equal(np.asarray(result.std) > 0, np.isnan(before))


def test_markers_are_gaps_and_values_that_may_be_real_are_kept():
    table, random = plain_table(), np.random.default_rng(1)
    table["price"] = np.r_[999, random.integers(900, 1100, 199)]
    table["income"] = np.minimum(np.exp(table["a"] / 3 + 4.6).round(), 99999)
    table.loc[[3, 50], "b"], table.loc[7, "income"] = -9999, np.nan
    for schema, found in [
        ((result := barm.fill(table)).schema, result.data),
        ((imputer := barm.BARMImputer().fit(table)).schema_, imputer.transform(table)),
    ]:
        assert schema.markers == {"b": (-9999,)} and schema.caps == {"income": 99999}
        assert np.allclose(found["b"], plain_table()["b"], atol=1)
        assert found.drop(index=7, columns="b").equals(table.drop(index=7, columns="b"))
    assert "-9999 marks a gap in b" in repr(result) and "99999 in income" in repr(result)
    assert barm.fill(table, missing_values=None).data["b"].min() == -9999


def test_a_table_with_no_structure_is_filled_as_the_imputer_fills_it():
    table, random = plain_table(), np.random.default_rng(1)
    table = table.sort_values("a", ignore_index=True).transform(lambda c: hide(c, seed=ord(c.name)))
    table["length"] = random.uniform(0, 360, 200)
    for days in (None, random.permutation(200), random.integers(30, size=200)):
        if days is not None:
            table["born"] = pd.Timestamp("2000") + pd.to_timedelta(days, "D")
        result = barm.fill(table)
        assert not (result.schema.ordered or result.schema.units or result.schema.angles)
        pd.testing.assert_frame_equal(result.data, barm.BARMImputer().fit_transform(table))


def places(years=12):
    random = np.random.default_rng(0)
    sizes = np.geomspace(1e3, 1e7, 20)[:, None]
    people = sizes * np.exp(np.cumsum(random.normal(0.02, 0.01, (20, years)), axis=1))
    table = pd.MultiIndex.from_product([[*"abcdefghijklmnopqrst"], range(2000, 2000 + years)])
    table = table.to_frame(False, ["place", "year"])
    return table.assign(
        people=people.ravel(), children=people.ravel() / 5 * random.normal(1, 0.01, people.size)
    )


@pytest.mark.parametrize(
    "fill",
    [
        lambda X: barm.fill(X).data,
        barm.BARMImputer(groups="place").fit_transform,
        barm.BARMImputer(groups="place", ordered=True).fit_transform,
    ],
)
def test_each_unit_has_its_own_scale(fill):
    gappy = (full := places()).copy()
    gappy["people"] = hide(full["people"])
    gappy["children"] = hide(full["children"], seed=1)
    gappy.loc[gappy["place"] == "b", "children"] = np.nan
    ratios = fill(gappy)[["people", "children"]] / full[["people", "children"]]
    assert 0.8 < ratios.min().min() < ratios.max().max() < 1.25


@pytest.mark.parametrize("columns", [slice(None), ["id", "sex", "height", "kg"]])
def test_what_never_changes_within_a_subject_is_carried_over(columns):
    random, who = np.random.default_rng(0), np.repeat(np.arange(300), 4)
    full = pd.DataFrame({"id": who, "visit": np.tile(range(4), 300)})
    full["sex"], full["height"] = (
        random.choice([*"FMX"], 300)[who],
        random.normal(170, 9, 300).round(1)[who],
    )
    full["kg"] = random.normal(70, 12, 300)[who] + random.standard_normal(1200)
    gaps = (random.random(full.shape) < 0.3) & [False, False, True, True, True]
    gappy = full.mask(gaps).sample(frac=0.9, random_state=0).loc[:, columns]
    found = barm.fill(gappy).data
    for name in ("sex", "height"):
        told = gappy.groupby("id")[name].transform("count") > 0
        assert (found[name] == full[name].loc[gappy.index])[told].all()
        assert found.groupby("id")[name].nunique().max() == 1
    assert np.median(np.abs(found["kg"] - full["kg"].loc[gappy.index])[gappy["kg"].isna()]) < 1.5


def test_a_longitude_crosses_the_date_line():
    truth = (np.linspace(160, 200, 41) + 180) % 360 - 180
    track = pd.DataFrame({"lon": truth + 0.01}, pd.date_range("2024", periods=41, freq="h"))
    track.iloc[17:24] = np.nan
    for found in (barm.fill(track).data, barm.BARMImputer(ordered=True).fit_transform(track)):
        assert np.abs((found["lon"] - truth + 180) % 360 - 180).max() < 1


def test_codes_get_codes_and_whole_numbers_get_whole_fills():
    table, random = plain_table(), np.random.default_rng(0)
    codes = random.integers(1, 5, 200)
    table["a"] += np.array([0, 9, -6, 14, 2])[codes]
    table["q"], table["n"] = hide(codes), hide((3 * table["b"]).round(), seed=1)
    found = barm.fill(table)
    assert found.schema.codes == ("q",) and np.mean(found.data["q"] == codes) > 0.98
    assert not np.any(found.data["n"] % 1)
    assert set(barm.BARMImputer().fit_transform(table)["q"]) == {1, 2, 3, 4}


def test_cells_that_give_a_limit_are_censored_and_blanks_are_not():
    table = plain_table()
    cells = np.where(table["a"] < 19.5, "<19.5", table["a"].round(3).astype(str)).astype(object)
    cells[blank := table["a"].nlargest(5).index] = None
    result = barm.fill(table.assign(a=cells))
    assert result.schema.censored == ("a",) and result.data["a"][blank].min() > 20.5
    low = table["a"] < 19.5
    assert result.data["a"][low].max() <= 19.5
    assert np.abs(result.data["a"] - table["a"])[low].mean() < 0.35


def test_two_keys_that_both_fit_are_named():
    random = np.random.default_rng(0)
    games = [(day, home, (home + day) % 6) for day in range(12) for home in range(6)]
    table = pd.DataFrame(games, columns=["week", "home", "away"])
    table["score"] = hide(table["home"] + table["away"] + 0.3 * random.standard_normal(72))
    table[["home", "away"]] = "team " + table[["home", "away"]].astype(str)
    with pytest.raises(
        ValueError, match=r"each (home, or for each away|away, or for each home).*groups="
    ):
        barm.fill(table)
    assert barm.fill(table, groups="home").schema.units == ("home",)


def test_a_matrix_of_low_rank_is_exact():
    problem = barm.problems.completion((40, 30), 3, 400, seed=0)
    assert np.allclose(barm.fill(problem.observed()).data, problem.matrix, atol=1e-4)


def land_cover():
    noise = np.random.default_rng(0).standard_normal((5, 80, 80))
    return np.array([10.0, 20, 50, 80, 95])[gaussian_filter(noise, (0, 6, 6)).argmax(axis=0)]


def test_a_map_of_classes_gets_classes(tmp_path):
    truth = land_cover()
    gaps = gaussian_filter(np.random.default_rng(1).standard_normal(truth.shape), 2) > 0.05
    result = barm.fill(np.where(gaps, np.nan, truth))
    assert np.isin(result.data, truth).all() and np.isin(result.sample(1)[0], truth).all()
    assert np.mean((result.data == truth)[gaps]) > 0.88 and result.guessed.any()
    assert result.plot(tmp_path / "map.png").axes


def test_the_variables_of_a_dataset_help_each_other():
    field = weather((12, 20, 24), 0)
    gaps, dims = clouds(field.shape), ("time", "y", "x")
    data = xr.Dataset({"t": (dims, np.where(gaps, np.nan, field), {"units": "K"})})
    alone = barm.fill(data).data["t"]
    data["proxy"] = (100 * xr.DataArray(field, dims=dims) + 5).transpose("y", "time", "x")
    data["name"] = "north"
    found = barm.fill(data).data
    assert found["t"].attrs == {"units": "K"} and found.drop_vars("t").identical(
        data.drop_vars("t")
    )
    assert np.std(found["t"].values - field) < 0.4 * np.std(alone.values - field)


def test_evaluate_checks_fill_with_no_options(stations):
    scores = barm.evaluate(stations[1].fillna(-9999), repeats=1).scores
    assert (
        scores["barm"]["rmse"]
        < 0.4 * scores["interpolation"]["rmse"]
        < 0.4 * scores["mean"]["rmse"]
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (plain_table(), {"groups": "e"}, "groups names 'e'"),
        (plain_table(), {"ordered": "yes"}, "ordered must be"),
        (plain_table(0), {}, "nothing to fill"),
        (np.ones((3, 4, 5)), {"max_gap": 2}, "max_gap applies to tables"),
        (np.full((3, 4, 5), np.nan), {}, "no known values"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        barm.fill(data, **options)


@pytest.fixture(scope="module")
def countries():
    """A smooth variable of very different sizes, beside a rough one that all units share."""
    normal, years = np.random.default_rng(0).normal, np.arange(25)
    people = np.exp(normal(16, 1.5, (40, 1)) + normal(0.012, 0.008, (40, 1)) * years)
    people *= np.exp(normal(0, 7e-4, (40, 25)).cumsum(1).cumsum(1))
    prices = normal(3, 2, 25) + normal(0, 1, (40, 1)) + normal(0, 1, (40, 25))
    keys = {"country": np.repeat([f"C{n}" for n in range(40)], 25), "year": np.tile(years, 40)}
    full = pd.DataFrame(keys | {"people": people.ravel().round(), "prices": prices.ravel()})
    full["year"] += 1995
    hidden = (np.random.default_rng(1).random((1000, 4)) < 0.15) & [False, False, True, True]
    return full, full.mask(hidden), barm.fill(full.mask(hidden))


def test_a_smooth_variable_is_not_spoiled_by_what_suits_a_rough_one(countries):
    full, gappy, result = countries
    inside = gappy["people"].isna() & gappy["year"].between(2000, 2014)
    assert (result.data["people"] / full["people"] - 1)[inside].std() < 1e-3
    assert (result.data["prices"] - full["prices"])[gappy["prices"].isna()].std() < 1.3


def test_the_end_of_one_unit_is_no_jump_to_the_next(countries):
    full, gappy, result = countries
    ends = gappy["people"].isna() & gappy["year"].isin([1995, 2019])
    assert ends.sum() > 5
    assert (result.data["people"] / full["people"] - 1)[ends].abs().max() < 0.01
    assert (result.std["people"] / full["people"])[ends].max() < 0.02


def test_a_variable_that_is_each_units_own_does_not_lean_on_the_other_units(tmp_path):
    normal, shape = np.random.default_rng(0).normal, (30, 60)
    full = pd.DataFrame({"shop": np.repeat([f"S{n}" for n in range(30)], 60)}).assign(
        date=np.tile(pd.date_range("2023-01-01", periods=60), 30),
        price=(normal(10, 2, (30, 1)) + normal(0, 0.002, shape).cumsum(1).cumsum(1)).ravel(),
        weather=(normal(15, 5, 60) + normal(0, 0.5, shape)).ravel(),
        wind=(normal(15, 5, 60) + normal(0, 0.1, shape)).ravel(),
    )
    gappy = full.mask((np.random.default_rng(1).random(full.shape) < 0.15) & (np.arange(5) > 1))
    barm.BARMImputer(ordered=True, groups="shop").fit(gappy).save(tmp_path / "model.npz")
    filled = barm.load(tmp_path / "model.npz").set_output(transform="pandas").transform(gappy)
    lines = gappy.groupby("shop")["price"].transform(pd.Series.interpolate, limit_direction="both")
    assert (filled["price"] - full["price"]).std() < 0.8 * (lines - full["price"]).std()
    assert (filled["weather"] - full["weather"])[gappy["weather"].isna()].std() < 1


def test_short_subjects_are_judged_on_gaps_like_their_own():
    normal = np.random.default_rng(0).normal
    weight = normal(80, 15, (120, 1)) + normal(0, 0.6, (120, 6)).cumsum(1)
    score = normal(30, 6, (120, 1)) + normal(0, 2, (120, 6)) - np.arange(6)
    full = pd.DataFrame({"subject": np.repeat([f"S{n}" for n in range(120)], 6)})
    full = full.assign(
        week=np.tile(np.arange(6) * 4, 120), weight=weight.ravel(), score=score.ravel()
    )
    gappy = full.mask((np.random.default_rng(1).random((720, 4)) < 0.15) & [0, 0, 1, 1] > 0)
    by_subject = gappy.groupby("subject")["weight"]
    lines = by_subject.transform(pd.Series.interpolate, limit_direction="both")
    errors = barm.fill(gappy).data["weight"] - full["weight"]
    assert errors.std() < 1.15 * (lines - full["weight"]).std()


def test_a_variable_of_a_dataset_is_not_spoiled_by_one_that_says_nothing_of_it():
    normal, dims, shape = np.random.default_rng(0).normal, ("time", "y", "x"), (24, 16, 18)
    soil = normal(30, 5, shape[1:]) + normal(0, 0.1, shape).cumsum(axis=0)
    gaps = np.random.default_rng(1).random(shape) < 0.2
    fields = {"soil": soil, "wind": normal(size=shape), "gust": normal(size=shape)}
    data = xr.Dataset({name: (dims, np.where(gaps, np.nan, own)) for name, own in fields.items()})
    result = barm.fill(data.assign(full=(dims, normal(size=shape))), random_state=0)
    assert np.std((result.data["soil"].values - soil)[gaps]) < 0.11
    assert not result.std["full"].any()
    (drawn,) = result.sample(1)
    assert abs(np.corrcoef(drawn["wind"].values[gaps], drawn["gust"].values[gaps])[0, 1]) < 0.15
