"""A kernel of every kind, and a space that suits them all."""

from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import SearchSpace
from bluesky_loggp import kernels as k

SPACE = SearchSpace({"q": (0, 2), "q2": (-1, 1), "en": (2, 12)}, channels={"flipper": [0, 1, 2]})

STORED = {
    "rbf": k.RBF([0.3, 0.2, 0.5, 1.0], 2.0),
    "exponential": k.Exponential(0.4, axes=["en", "q"]),
    **{f"matern {nu}": k.Matern(0.5, nu=nu) for nu in (0.3, 1.0, 1.5, 2.2, 3.5, 30.0)},
    "metric": k.Matern(metric=[[30, -12, 2], [-12, 9, 0], [2, 0, 4]], axes=["q", "q2", "en"]),
    "additive": k.Additive(k.Exponential(0.5)),
    "multiplicative": k.Multiplicative(k.Matern(0.5, 3.0, nu=1.5)),
    "composed": 0.5 + 2 * k.RBF(0.4) * k.Exponential(1.0, axes="en") + k.Matern(0.2),
    "mirror": k.Symmetric(k.RBF(0.3), k.Mirror(q=0.7)),
    "rotation": k.Symmetric(k.RBF(0.3), k.Rotation(3, q=1, q2=0.2, angle=60)),
    "periodic": k.Symmetric(k.Matern(0.3), k.Periodic(q=0.8)),
    "soft": k.Symmetric(k.RBF(0.3), [k.Mirror(q=1.0), k.Mirror(q2=0.0, soft=True)]),
    "folded": k.Symmetric(k.RBF(0.3), [k.Rotation(4, q=1, q2=0), k.Periodic(q=1.0)]),
    "scaled": k.Scaled(k.Matern(0.4), modes=4),
    "non-stationary": k.NonStationary(0.5, modes=2, axes=["q", "q2", "en"]),
    "varying lengths": k.NonStationary(0.5, nu="inf", vary=["lengths"], modes=2),
    "channels": k.Channels() * k.RBF(0.3, axes=["q", "en"]),
}
OWN = {
    "scikit-learn": k.RBF(0.5) * (2.0 * sk.RationalQuadratic(0.4)),
    "function": k.Symmetric(lambda a, b: (1 + a @ b.T) ** 2, k.Mirror(q=1.0)),
    "factor": k.Scaled(k.RBF(0.3), lambda x: x[:, 0] - 0.3),
}
ALL = STORED | OWN
