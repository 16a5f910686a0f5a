"""Runs in the peers' environment: `peer_ratings.py SPLIT.npz PEER`. Prints "RMSE seconds"."""

import sys
import time

import numpy as np
import pandas as pd

saved = np.load(sys.argv[1])
training, test = saved["training"], saved["test"]
limits = training[:, 2].min(), training[:, 2].max()


def surprise():
    from surprise import SVD, Dataset, Reader

    data = Dataset.load_from_df(pd.DataFrame(training), Reader(rating_scale=limits))
    data = data.build_full_trainset()
    start = time.perf_counter()
    model = SVD(random_state=0).fit(data)
    seconds = time.perf_counter() - start
    return [model.predict(user, item).est for user, item, _ in test], seconds


def myfm():
    from myfm import MyFMRegressor
    from sklearn.preprocessing import OneHotEncoder

    encoder = OneHotEncoder(handle_unknown="ignore")
    X = encoder.fit_transform(training[:, :2])
    groups = [len(group) for group in encoder.categories_]
    start = time.perf_counter()
    model = MyFMRegressor(rank=32, random_seed=0)
    model.fit(X, training[:, 2], n_iter=200, n_kept_samples=195, group_shapes=groups)
    seconds = time.perf_counter() - start
    return model.predict(encoder.transform(test[:, :2])), seconds


def cmfrec():
    from cmfrec import CMF

    columns = {"UserId": training[:, 0], "ItemId": training[:, 1], "Rating": training[:, 2]}
    start = time.perf_counter()
    model = CMF(verbose=False).fit(pd.DataFrame(columns))
    seconds = time.perf_counter() - start
    return np.nan_to_num(model.predict(test[:, 0], test[:, 1]), nan=model.glob_mean_), seconds


predicted, seconds = globals()[sys.argv[2]]()
print(np.sqrt(np.mean((np.clip(predicted, *limits) - test[:, 2]) ** 2)), seconds)
