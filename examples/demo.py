"""Hide 30% of a real matrix, fill it back in, and measure the error on the hidden entries.

The matrix holds 1,797 handwritten digits of 64 pixels each (Alpaydin and Kaynak 1998, CC BY 4.0).
It ships with scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_digits

import barm

truth = load_digits().data
hidden = np.random.default_rng(0).random(truth.shape) < 0.3
gappy = np.where(hidden, np.nan, truth)

result = barm.complete(gappy, progress=True)
print(result)

print(f"\nRMSE on the {hidden.sum():,} hidden pixels, which run from 0 to 16:")
for name, filled in [("BARM", result.matrix), ("column means", np.nanmean(gappy, axis=0))]:
    print(f"  {name:<13} {np.sqrt(np.mean((filled - truth)[hidden] ** 2)):.2f}")
