"""Assays that report nothing under a limit of detection. The wines ship with scikit-learn."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

import barm

wines = load_wine()
truth, column = wines.data, wines.feature_names.index("flavanoids")
limit = np.quantile(truth[:, column], 0.25)
under = truth[:, column] < limit
table = truth.copy()
table[under, column] = np.nan

plain = barm.BARMImputer().fit_transform(table)[under, column]
censored = barm.BARMImputer(censored="below").fit_transform(table)[under, column]
assert censored.max() <= table[~under, column].min() < plain.max()

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.plot(truth[under, column], plain, "x", color="0.6", label="as ordinary gaps")
axes.plot(truth[under, column], censored, "o", label='censored="below"')
axes.axhline(limit, color="C3", linestyle="--", label="the limit")
axes.axline((1, 1), slope=1, color="k", linewidth=0.6, label="the truth")
axes.set(xlabel="true flavanoids", ylabel="filled")
figure.legend(loc="outside right upper", frameon=False)
figure.savefig("laboratory.png", dpi=90)
