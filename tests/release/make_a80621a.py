"""Made tests/samples/a80621a. It runs at commit a80621a: later code must never remake the files.

Copy tests/release into a checkout of that commit, and run `python -m tests.release.make_a80621a`.
"""

from tests.release.making import make

PLAIN, DEVIATING = {}, {"groups": 2, "deviation": 0.6}
KINDS = {  # the population, its clients' sizes, the form of the input, and the options
    "plain": (PLAIN, [12] * 150, "float64", {"deviation": False}),
    "background": ({"outsiders": 0.1}, [12] * 400, "float64", {"deviation": False}),
    "one-deviating": ({"groups": 1, "deviation": 0.6}, [8] * 150, "float64", {}),
    "several-deviating": (DEVIATING, [10] * 300, "float64", {}),
    "wide-deviating": (DEVIATING | {"d": 36}, [40] * 200, "float64", {"deviation": True}),
    "paper": (PLAIN, [2] * 600 + [24] * 60, "float64", {"method": "paper", "groups": 3}),
    "float32": (PLAIN, [12] * 150, "float32", {}),
    "float32-deviating": (DEVIATING, [10] * 300, "float32", {}),
    "table": (DEVIATING | {"table": True}, [12] * 200, "table", {}),
}

DATA = {  # the population, its clients' sizes, how many new clients, and the form of the input
    "table": (DEVIATING | {"table": True}, [12] * 120, 120, "table"),
    "arrays": (PLAIN, [2] * 300 + [24] * 60, 200, "float64"),
    "deviating": (DEVIATING, [10] * 150, 200, "table"),
    "wide": ({"d": 129, "groups": 1}, [8] * 100, 30, "float64"),  # subspaces are sketched
}
RUNS = {  # the data, the options, and which exchanges of each stage to stop before
    "auto": (
        "deviating",
        {},
        {"survey": [1], "describe": [0], "discover": [0, 1, 2, 3], "refine": [0, -1]}
        | {"screen": [0], "contest": [0, -1], "score": [0], "temper": [0], "polish": [0, -1]}
        | {"select": [0], "finished": [0]},
    ),
    "arrays": ("arrays", {}, {"refine": [1], "screen": [0], "select": [0]}),
    "paper": (
        "arrays",
        {"method": "paper", "groups": 3},
        {"discover": [0, 1, 24, -1], "calibrate": [0, -1]} | {"select": [0], "finished": [0]},
    ),
    "table": ("table", {}, {"describe": [0], "contest": [1], "select": [0]}),
    "start-arrays": ("arrays", {"start": "plain"}, {"describe": [0], "refine": [0]}),
    "start-table": ("table", {"start": "table"}, {"refine": [1]}),
    "wide": ("wide", {"groups": 2}, {"discover": [1]}),
}


if __name__ == "__main__":
    make("a80621a", KINDS, DATA, RUNS)
