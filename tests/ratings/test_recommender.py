import copy
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import Recommender, RecoveryWarning
from barm._ratings.evaluation import Ratings


def synthetic(n, m, count, seed=0):
    """Three factors, offsets, and noise of deviation 0.3."""
    random = np.random.default_rng(seed)
    users, items = np.divmod(random.choice(n * m, count, replace=False), m)
    U, V = 0.6 * random.standard_normal((n, 4)), 0.6 * random.standard_normal((m, 4))
    values = np.sum(U[users, :3] * V[items, :3], axis=1) + U[users, 3] + V[items, 3]
    return Ratings(users, items, 3 + values + 0.3 * random.standard_normal(count))


RATINGS = synthetic(300, 200, 15_000)
TRAINING, TEST = RATINGS.split(0)


@pytest.fixture(scope="module")
def fitted():
    return Recommender().fit(*TRAINING)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


def rmse(model, ratings):
    return np.sqrt(np.mean((model.predict(*ratings[:2]) - ratings.values) ** 2))


def test_predictions_near_the_noise_with_honest_intervals(model):
    mean, std = model.predict(*TEST[:2], return_std=True)
    assert rmse(model, TEST) < 0.35
    assert 0.86 < np.mean(np.abs(mean - TEST.values) < 1.645 * std) < 0.95


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_text_ids_and_units(model, frame):
    def named(ratings):
        users = [f"u{user:03}" for user in ratings.users]
        return frame({"who": users, "what": ratings.items, "stars": 20 * ratings.values})

    predicted = Recommender().fit(named(TRAINING)).predict(named(TEST))
    assert_allclose(predicted, 20 * model.predict(*TEST[:2]), atol=1e-4)


def test_new_users_are_folded_in_and_change_nothing_else():
    new = TRAINING.users >= 280
    model = Recommender().fit(*TRAINING.where(~new))
    old = TEST.where(TEST.users < 280)
    before = model.predict(*old[:2])
    model.add_users(*TRAINING.where(new)).add_users("harsh", [0, 1, 2], [0, 0.5, 0])
    assert_array_equal(model.predict(*old[:2]), before)
    assert rmse(model, TEST.where(TEST.users >= 280)) < 0.4
    assert model.predict("harsh", range(3, 200)).mean() < 2.5
    assert not {0, 1, 2} & set(model.recommend("harsh", 500))
    with pytest.raises(ValueError, match="already known"):
        model.add_users([5], [1], [3])
    with pytest.warns(RecoveryWarning, match="1 ratings of unknown items"):
        model.add_users("other", [0, -5], [3, 3])


def test_more_ratings_update_one_user_as_if_added_whole(model):
    own, others = TRAINING.where(TRAINING.users == 5), TEST.where(TEST.users != 5)
    asked = np.append(others.users, -1), np.append(others.items, 0)
    before = model.predict(*asked, return_std=True), model.recommend([4, 6], 200)
    items, values = [own.items[0], *model.recommend(5, 2)], [0.5, 6, 1]  # The first is rated again.
    model.add_ratings([5, 5, 5, 900], [*items, 3], [*values, 4])
    model.add_users(901, [*own.items[1:], *items], [*own.values[1:], *values]).add_users(902, 3, 4)
    for user, twin in ((5, 901), (900, 902)):
        assert_allclose(*(model.predict(who, range(200), return_std=True) for who in (user, twin)))
        assert model.recommend(user, 200) == model.recommend(twin, 200)
    assert_array_equal(model.predict(*asked, return_std=True), before[0])
    assert model.recommend([4, 6], 200) == before[1]


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "headings",
    [
        {"Unnamed: 0": 3, "userId": 0, "movieId": 1, "rating": 2},
        {"item": 1, "user": 0, "rating": 2},
        {"index": 3, "who": 0, "what": 1, "how good": 2},
        {"User-ID": 0, "anime": 1, "time": 3, "Book-Rating": 2},
    ],
)
def test_a_frame_and_a_file_are_read_by_their_headings(cli, model, headings):
    parts = *TRAINING, np.arange(len(TRAINING.values))
    frame = pd.DataFrame({name: parts[part] for name, part in headings.items()})
    expected = model.predict(*TRAINING[:2])
    assert_allclose(Recommender().fit(frame).predict(frame), expected)
    frame.to_csv("ratings.csv", index=False)
    cli("recommend", "fit", "ratings.csv", "--no-check", "-o", "model.npz")
    assert_allclose(barm.load("model.npz").predict(*TRAINING[:2]), expected, atol=0.1)


def test_an_index_taken_for_the_users_is_noticed():
    with pytest.warns(RecoveryWarning, match="Is the user column an index"):
        Recommender().fit(pd.DataFrame(np.c_[np.arange(50), np.transpose(TRAINING)[:50]]))


def test_clicks_are_not_ratings(cli):
    users, items = [1, 2, 3, 4, 2, 3, 4, 5], [7, 8, 8, 8, 9, 9, 6, 5]
    with pytest.warns(RecoveryWarning, match="not ratings"):
        assert Recommender().fit(users, items, np.ones(8)).recommend(1, 2) == [8, 9]
    np.savetxt("clicks.csv", np.c_[users, items, np.ones(8)], fmt="%d", delimiter=",")
    assert "not ratings" in cli("recommend", "fit", "clicks.csv", "-o", "model.npz").err


@pytest.mark.parametrize(("first", "then"), [("17000.0", "17000"), ("17000", "17000.0")])
def test_a_whole_number_is_one_user_however_it_is_spelled(cli, first, then):
    Path("a.csv").write_text(f"user,item,rating\n{first},1,5\n007,1,2\n7,2,3\n{first},3,4\n")
    Path("b.csv").write_text(f"user,item,rating\n{then},2.0,1\n")
    cli("recommend", "fit", "a.csv", "-o", "model.npz")
    outcome = cli("recommend", "top", "model.npz", "--add", "b.csv", "-o", "top.csv", "--json")
    assert json.loads(outcome.out)["unknown_users"] == []
    assert pd.read_csv("top.csv").empty  # That user has now rated all three items.
    model = Recommender().fit([first, then, "007", "7"], [1, 2, 1, 2], [5, 4, 2, 3])
    assert model.users_.tolist() == ["007", "17000", "7"]


def test_unknown_ids_fall_back_to_offsets(model):
    mean, std, fallback = model.predict(
        [0, 0, "new", "new"], [0, "new", 0, "new"], return_std=True, return_fallback=True
    )
    assert fallback.tolist() == [False, True, True, True]
    own = [TRAINING.values[ids == 0].mean() for ids in TRAINING[:2]]
    assert_allclose(mean[1:3], own, atol=0.3)
    assert mean[3] == pytest.approx(TRAINING.values.mean())
    assert std[0] < min(std[1:])


def test_ids_match_by_their_text():
    model = Recommender().fit(["007", "7", "12"] * 2, list("aaabbb"), [1, 5, 3, 1, 5, 3])
    assert model.predict("007", "a") < model.predict(12, "a") < model.predict(7, "a")
    with pytest.warns(RecoveryWarning, match="No id in users is known"):
        assert np.isfinite(model.predict([99], ["a"])).all()


def test_the_last_of_repeated_ratings_counts(model):
    repeated = Recommender().fit(
        *(np.append(part[:7] * (1 if i < 2 else 0), part) for i, part in enumerate(TRAINING))
    )
    assert repeated.n_duplicates_ == 7
    assert_array_equal(repeated.predict(*TEST[:2]), model.predict(*TEST[:2]))


def test_top_items_are_unrated_good_and_not_obscure():
    fans = Ratings(np.array([1, 2]), np.array([999, 999]), np.full(2, TRAINING.values.max()))
    model = Recommender().fit(*map(np.append, TRAINING, fans))
    tops = model.recommend(range(300), 5)
    assert tops[7] == model.recommend(7, 5)
    assert sum(top[0] == 999 for top in tops) < 10
    for user in range(3, 20):
        assert not set(tops[user]) & set(TRAINING.items[TRAINING.users == user])
        everything = model.predict(user, range(200))
        assert model.predict(user, tops[user]).min() > np.quantile(everything, 0.85)


@pytest.mark.slow
def test_top_items_are_computed_in_blocks():
    model = Recommender().fit(*synthetic(8000, 6000, 200_000))
    tracemalloc.start()
    tops = model.recommend(model.users_, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shape(tops) == (8000, 3)
    assert peak < 8000 * 6000  # A quarter of the scores, in single precision.


def test_saving(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded = barm.load(tmp_path / "model.npz")
    for each in (model, loaded):
        each.add_users("new", [1, 2], [4, 5])
    assert loaded.recommend(["new", 3]) == model.recommend(["new", 3])
    assert_array_equal(*(each.predict(*TEST[:2], return_std=True) for each in (loaded, model)))


def test_constant_and_single_ratings():
    assert Recommender().fit([1], [1], [4]).predict(1, 1) == 4
    assert Recommender().fit([1, 2, 3], [1, 1, 2], [2, 2, 2]).predict(3, 1) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], [1, 2]), "one length"),
        (([], [], []), "above zero"),
        (([1, None], [1, 2], [1, 2]), "users must hold strings or integers"),
        (([1], [1], [np.nan]), "ratings holds NaN"),
        (([1, 2],), "Pass users, items, ratings"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        Recommender().fit(*arguments)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{}::{}::{:.1f}::978300760"),
        ("", "{}\t{}\t{:.1f}\t1"),
        ("userId,movieId,rating\n", "{},{},{:.1f}"),
        ("rating;item;user\n", "{2:.1f};{1};{0}"),
    ],
)
def test_commands(cli, header, line):
    lines = [line.format(*triple) for triple in zip(*RATINGS, strict=True)]
    Path("ratings.dat").write_text(header + "\n".join([*lines, lines[0]]))
    code, _, err = cli("recommend", "fit", "ratings.dat", "-o", "model.npz")
    assert code == 0
    assert "15,000 ratings from 300 users" in err
    assert "1 duplicates" in err
    assert "offsets alone" in err

    Path("pairs.csv").write_text("user,item\n7,3\n007,3\n")
    cli("recommend", "predict", "model.npz", "pairs.csv", "-o", "out.csv")
    predicted = pd.read_csv("out.csv", dtype={"user": str})
    assert (predicted["user"].tolist(), predicted["fallback"].tolist()) == (["7", "007"], [0, 1])
    assert predicted["rating"][0] == pytest.approx(barm.load("model.npz").predict(7, 3))

    Path("new.csv").write_text("zoe,1,5\nzoe,2,1\n")
    cli("recommend", "top", "model.npz", "-n", 3, "--add", "new.csv", "-o", "top.csv")
    assert pd.read_csv("top.csv")["user"].tolist() == ["zoe"] * 3


def test_evaluation_commands(cli):
    pd.DataFrame(RATINGS._asdict()).to_csv("ratings.csv", index=False)
    facts = json.loads(cli("recommend", "evaluate", "ratings.csv", "--json").out)
    assert facts["rmse"] < 0.35 < 0.6 < facts["offsets_rmse"]
    facts = json.loads(cli("recommend", "protocols", "ratings.csv", "--splits", 2, "--json").out)
    assert 0.1 < facts["weak"]["nmae"] < 0.2
    assert 0.1 < facts["strong"]["nmae"] < 0.22


def test_movielens_100k(cli, data):
    base, test = (data / "movielens" / "100k" / f"u1.{part}" for part in ("base", "test"))
    assert (
        json.loads(cli("recommend", "evaluate", base, "--test", test, "--json").out)["rmse"] < 0.91
    )
