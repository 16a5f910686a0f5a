"""Predict stars that were held out, and say how sure each prediction is."""

import matplotlib.pyplot as plt
import numpy as np

import barm

random = np.random.default_rng(0)
tastes, traits = random.standard_normal((500, 3)), 0.45 * random.standard_normal((200, 3))
liking = 3.3 + random.normal(0, 0.4, 200) + tastes @ traits.T
users, items = np.divmod(random.permutation(500 * 200)[:20_000], 200)
stars = np.clip(np.round(liking[users, items] + random.normal(0, 0.4, 20_000)), 1, 5)

model = barm.Recommender().fit(users[2000:], items[2000:], stars[2000:])
predicted, std = model.predict(users[:2000], items[:2000], return_std=True)
errors = predicted - stars[:2000]
assert errors.std() < 0.7 * stars.std()
print("For user 7:", model.recommend(7, 5))

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.violinplot([predicted[stars[:2000] == n] for n in range(1, 6)], showmedians=True)
title = f"RMSE {np.sqrt(np.mean(errors**2)):.2f}; stated {np.sqrt(np.mean(std**2)):.2f}"
axes.set(xlabel="stars given", ylabel="predicted", xticks=range(1, 6), title=title)
figure.savefig("ratings.png", dpi=90)
