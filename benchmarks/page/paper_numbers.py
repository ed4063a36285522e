"""Tables 2 to 4 of Lang and Schubert (2023), relative to the Standard algorithm.

The paper's column for ALOI64 is left out, because none of our data sets stands for it.
"""

# Each of our data sets, and the paper's that it stands for. The tables have these columns.
COLUMNS = {
    "covtype": "CovType",
    "gb_postcodes": "Istanbul",
    "kdd04_bio": "KDD04",
    "traffic_like": "Traffic",
    "mnist_pca10": "MNIST10",
    "mnist_pca30": "MNIST30",
    "aloi27": "ALOI27",
}
PaperTable = dict[str, tuple[float | None, ...]]

DISTANCES: PaperTable = {
    "Kanungo": (0.006, 0.002, 1.450, 0.000, 0.149, 0.370, 0.036),
    "Elkan": (0.004, 0.002, 0.025, 0.001, 0.007, 0.009, 0.005),
    "Hamerly": (0.099, 0.078, 0.364, 0.090, 0.198, 0.213, 0.229),
    "Exponion": (0.016, 0.010, 0.341, 0.009, 0.075, 0.130, 0.060),
    "Shallot": (0.012, 0.006, 0.311, 0.006, 0.034, 0.061, 0.030),
    "Cover-means": (0.012, 0.003, 0.807, 0.001, 0.097, 0.180, 0.044),
    "Hybrid": (0.005, 0.003, 0.310, 0.003, 0.031, 0.057, 0.027),
}
TIMES: PaperTable = {
    "Kanungo": (0.068, 0.123, 4.035, 0.182, 0.470, 0.798, 0.133),
    "Elkan": (0.114, 0.520, 0.193, 0.652, 0.454, 0.226, 0.180),
    "Hamerly": (0.139, 0.171, 0.383, 0.173, 0.262, 0.238, 0.262),
    "Exponion": (0.064, 0.132, 0.369, 0.142, 0.150, 0.161, 0.107),
    "Shallot": (0.062, 0.134, 0.346, 0.145, 0.120, 0.098, 0.084),
    "Cover-means": (0.072, 0.092, 1.121, 0.135, 0.352, 0.313, 0.138),
    "Hybrid": (0.051, 0.084, 0.457, 0.130, 0.133, 0.102, 0.082),
}
SWEEP_TIMES: PaperTable = {
    "Kanungo": (0.040, 0.112, 5.090, 0.162, 0.409, 0.903, 0.114),
    "Elkan": (0.093, 0.609, 0.171, None, 0.351, 0.187, 0.121),
    "Hamerly": (0.211, 0.208, 0.453, 0.238, 0.338, 0.347, 0.284),
    "Exponion": (0.040, 0.145, 0.492, 0.162, 0.154, 0.172, 0.077),
    "Shallot": (0.037, 0.145, 0.414, 0.154, 0.121, 0.100, 0.059),
    "Cover-means": (0.028, 0.059, 1.015, 0.093, 0.272, 0.248, 0.086),
    "Hybrid": (0.020, 0.056, 0.463, 0.089, 0.122, 0.095, 0.055),
}


def lookup(table: PaperTable, method: str, data: str) -> float | None:
    """The paper's figure for a method on the counterpart of one of our data sets."""
    return table[method][list(COLUMNS).index(data)] if method in table else None
