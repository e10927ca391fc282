"""Which few measurements best predict how diabetes will progress over a year?

A lasso path on the 442 patients of Efron, Hastie, Johnstone and Tibshirani, "Least Angle
Regression" (2004), as scikit-learn ships them. Each fit starts from the one before.
"""

import numpy as np
from sklearn.datasets import load_diabetes

import metricgcb as gcb
from metricgcb import convex

data = load_diabetes()
X, y = data.data / data.data.std(axis=0), data.target - data.target.mean()
gram, correlation = X.T @ X / len(y), X.T @ y / len(y)

print("penalty  explained  residual  measurements, the weightiest first")
w = np.zeros(X.shape[1])
for penalty in (40, 20, 10, 4, 1, 0.1):
    result = gcb.solve(
        lambda w: gram @ w - correlation, w, jac=lambda w: gram, psi=convex.L1(penalty)
    )
    w = result.x
    chosen = [data.feature_names[j] for j in np.argsort(-np.abs(w)) if w[j] != 0]
    explained = 1 - np.var(y - X @ w) / np.var(y)
    print(f"{penalty:7}  {explained:9.1%}  {result.residual:8.0e}  {' '.join(chosen)}")
