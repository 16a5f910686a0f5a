"""Features, covariates, and the effect of a treatment."""

import json

import numpy as np
import pandas as pd
import pytest
import side

import barm


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_features_stand_in_for_entries_and_predict_empty_lines():
    X, gappy, rows, columns = side.featured(1, 0)
    gappy[0] = gappy[:, 0] = np.nan
    result = barm.complete(gappy, row_features=rows, column_features=columns)
    errors = result.matrix - X
    assert max(rms(errors), rms(errors[0]), rms(errors[:, 0])) < 0.1
    assert result.determined.all() and np.mean(abs(errors) < 1.645 * result.std) > 0.85


def test_useless_features_do_no_harm():
    X, gappy, rows, _ = side.featured(0, 0, seen=0.12)
    errors = [rms(barm.complete(gappy, row_features=own).matrix - X) for own in (rows, None)]
    assert errors[0] < 1.03 * errors[1]


@pytest.fixture
def shops():
    """Sales follow each shop's kind, and the price in each cell. The first shop has no sales."""
    random, names = np.random.default_rng(0), [f"shop {n}" for n in range(40)]
    kinds = random.choice(["town", "mall"], 40)
    price = pd.DataFrame(random.standard_normal((40, 12)), names).add_prefix("m")
    sales = 10 + np.outer((kinds == "mall") - 0.5, random.normal(5, 2, 12)) - 2 * price
    gappy = (sales + random.normal(0, 0.1, sales.shape)).mask(random.random(sales.shape) < 0.3)
    gappy.iloc[0] = np.nan
    features = pd.DataFrame({"kind": kinds, "size": random.random(40)}, names)
    features.iloc[5, 1] = np.nan
    return sales, gappy, features[::-1], price


def test_frames_are_matched_by_label(shops):
    sales, gappy, features, price = shops
    result = barm.complete(gappy, row_features=features, covariates=price.iloc[::-1, ::-1])
    assert np.abs(result.matrix - sales).max(axis=None) < 0.6
    for wrong, message in (
        ({"row_features": features[1:]}, "nothing for 'shop 39'"),
        ({"column_features": np.ones(5)}, "a row for each column"),
        ({"covariates": np.ones((3, 3))}, "does not broadcast"),
        ({"row_features": features, "rank": 2}, "no rank"),
    ):
        with pytest.raises(ValueError, match=message):
            barm.complete(gappy, **wrong)


def test_the_command_takes_them_as_files(shops, cli):
    for name, frame in zip(("in", "features", "price"), shops[1:], strict=True):
        frame.to_csv(f"{name}.csv", index_label="shop")
    options = "--row-features", "features.csv", "--covariates", "price.csv", "-o", "out.csv"
    assert not cli("complete", "in.csv", *options).code
    assert np.abs(pd.read_csv("out.csv", index_col=0) - shops[0]).max(axis=None) < 0.6


def test_fill_takes_what_is_constant_in_a_unit_for_its_features(shops):
    sales, gappy, features, price = shops
    table = (gappy + 2 * price).set_axis(range(2000, 2012), axis=1).rename_axis("store")
    table = table.join(features["kind"]).reset_index().melt(["store", "kind"], var_name="year")
    filled = barm.fill(table.astype({"year": int})).data
    first = filled["value"][filled["store"] == "shop 0"].to_numpy()
    assert np.abs(first - (sales + 2 * price).iloc[0]).max() < 0.6


def test_an_effect_beside_a_covariate_that_moves_at_adoption(cli):
    side.staggered(0, trend=0.3).to_csv("in.csv", index=False)
    roles = [word for role, name in side.ROLES.items() for word in (f"--{role}", name)]
    outcome = cli("effect", "in.csv", *roles, "--covariates", "price", "--plot", "p.png", "--json")
    facts = json.loads(outcome.out)
    steps = {own["event_time"]: own["effect"] for own in facts["by_event_time"]}
    assert steps[-1] == pytest.approx(1.5, abs=0.5) and steps[-8] == pytest.approx(0, abs=0.4)
    assert len(facts["by_unit"]) == 10 and len(facts["placebos"]) == 30
    assert facts["interval"][0] < facts["estimate"] < facts["interval"][1]


@pytest.mark.slow
def test_the_order_and_the_names_of_the_units_have_no_say():
    table = side.staggered(1)
    other = table.sample(frac=1, random_state=0).assign(unit=lambda own: -own["unit"])
    first, second = (barm.effect(own, **side.ROLES, covariates="price") for own in (table, other))
    assert first.estimate == second.estimate == pytest.approx(1, abs=0.2)
    assert "Take care" not in repr(first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(treated=t["treated"] | (t["unit"] == 3)), "unit 3 has no untreated"),
        (lambda t: t.assign(treated=t["time"] == 29), "No unit is untreated at 29"),
        (lambda t: t.assign(treated=False), "No row is treated"),
        (lambda t: t.assign(treated=2), "must be 1"),
        (lambda t: pd.concat([t, t[:1]]), "two rows"),
        (lambda t: t.drop(columns="y"), "not a column"),
    ],
)
def test_bad_designs(change, message):
    with pytest.raises(ValueError, match=message):
        barm.effect(change(side.staggered(0)), **side.ROLES)
