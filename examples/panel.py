"""What would a region have sold without the tax? Hide its later years, and fill them."""

import matplotlib.pyplot as plt
import numpy as np

import barm

random, years = np.random.default_rng(2), np.arange(1985, 2025)
trends = random.standard_normal((3, 40)).cumsum(axis=1)
sales = random.normal(100, 15, (30, 1)) + random.normal(1, 0.7, (30, 3)) @ trends
sales = (sales + 0.4 * random.standard_normal((30, 40)).cumsum(axis=1)).round(1)
taxed = years >= 2013
sales[0, taxed] -= np.linspace(2, 10, taxed.sum())  # An average effect of -6.

untaxed = sales.copy()
untaxed[0, taxed] = np.nan
result = barm.complete(untaxed)
draws = result.sample(500, noise=True, random_state=0)[:, 0, taxed]
low, high = np.quantile((sales[0, taxed] - draws).mean(axis=1), [0.05, 0.95])
assert low < -6 < high < 0

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.plot(years, sales[0], "k", label="observed")
axes.plot(years[taxed], result.matrix[0, taxed], label="without the tax")
axes.fill_between(years[taxed], *np.quantile(draws, [0.05, 0.95], axis=0), alpha=0.25, label="90%")
axes.set(title=f"Average effect: {low:.1f} to {high:.1f}, with 90% probability", ylabel="sales")
axes.legend(frameon=False)
figure.savefig("panel.png", dpi=90)
