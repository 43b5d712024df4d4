"""Made tests/samples/c2b34ef. It runs at commit c2b34ef: later code must never remake the files.

Copy tests/release into a checkout of that commit, and run `python -m tests.release.make_c2b34ef`.
"""

from tests.release.making import make

TWO, DEVIATING = {"groups": 2}, {"groups": 2, "deviation": 0.6}
SLOPES, TABLE = {"groups": 1, "deviation": 0.6}, {"table": True}
YES_NO, COLOURS = {"labels": ["no", "yes"]}, {"labels": ["blue", "green", "red"]}
CLASSES, COUNT, LIST = {"family": "classes"}, {"family": "count"}, {"deviation": False}
PRIVATE = {"epsilon": 500.0, "max_exchanges": 32}
FANNED = {"groups": 1, "deviation": 0.3, "fan": 2}  # random slopes earn a `trust` below 1
USUAL = [12] * 150
KINDS = {  # the population, its clients' sizes, the form of the input, and the options
    "pooled": ({"groups": 1}, USUAL, "float64", LIST),
    "list": ({}, USUAL, "float64", LIST),
    "background": ({"outsiders": 0.1}, [12] * 400, "float64", LIST),
    "intercept": ({"groups": 1, "deviation": [1, 0, 0]}, USUAL, "float64", {}),
    "slopes": (SLOPES, USUAL, "float64", {}),
    "slopes-trust": (FANNED, [8] * 90, "float64", {"deviation": True}),
    "groups-deviating": (DEVIATING, [10] * 300, "float64", {}),
    "wide-deviating": (DEVIATING | {"d": 36}, [40] * 200, "float64", {"deviation": True}),
    "table": (DEVIATING | TABLE, [12] * 200, "table", {}),
    "paper": ({}, [2] * 600 + [24] * 60, "float64", {"method": "paper", "groups": 3}),
    "two-classes": (TWO | {"labels": [0, 1]}, USUAL, "float64", CLASSES | LIST),
    "two-classes-table": (SLOPES | TABLE | YES_NO, [20] * 150, "table", {"deviation": True}),
    "true-false": (TWO | {"labels": [False, True]}, USUAL, "table", CLASSES),
    "many-classes": (TWO | {"labels": [1, 2, 5, 10]}, USUAL, "float64", CLASSES | LIST),
    "many-classes-table": (DEVIATING | TABLE | COLOURS, USUAL, "table", {"deviation": True}),
    "counts": (TWO | {"exposure": "exposure"}, USUAL, "float64", COUNT | LIST),
    "counts-by-position": (SLOPES | {"exposure": "t"}, USUAL, "float64", COUNT | {"exposure": 3}),
    "counts-table": (
        DEVIATING | TABLE | {"exposure": "hours"},
        USUAL,
        "table",
        COUNT | {"exposure": "hours"},
    ),
    "weights": (DEVIATING | {"weight": "sample_weight"}, USUAL, "float64", {}),
    "weights-table": (TWO | {"weight": "w"}, USUAL, "table", {"sample_weight": "w"}),
    "weights-classes": (TWO | YES_NO | {"weight": "sample_weight"}, USUAL, "float64", {}),
    "weights-counts": (
        TWO | {"exposure": "exposure", "weight": "sample_weight"},
        USUAL,
        "float64",
        COUNT,
    ),
    "curves": (TWO | {"bent": True}, USUAL, "float64", {"curves": True}),
    "curves-classes": (SLOPES | COLOURS | {"bent": True}, [20] * 150, "table", {"curves": True}),
    "gates": (TWO | {"age": True}, USUAL, "float64", {"attributes": [3]}),
    "gates-curves-table": (
        DEVIATING | TABLE | {"age": True, "bent": True},
        [12] * 200,
        "table",
        {"attributes": ["age"], "curves": True},
    ),
    "secure": (TWO, USUAL, "float64", {"secure": True, "nodes": 3}),
    "private": (TWO, [8] * 400, "float64", PRIVATE),
    "private-slopes": (SLOPES, [8] * 400, "float64", PRIVATE),
    "private-classes-table": (TWO | TABLE | COLOURS, [8] * 600, "table", PRIVATE | TWO),
    "private-counts": (TWO | {"exposure": "exposure"}, [8] * 400, "float64", PRIVATE | COUNT),
    "float32": (DEVIATING, [10] * 300, "float32", {}),
    "float32-classes": (TWO | COLOURS, USUAL, "float32", {}),
    "float32-counts": (TWO | {"exposure": "exposure"}, USUAL, "float32", COUNT),
    "float32-curves": (TWO | {"bent": True}, USUAL, "float32", {"curves": True}),
}

DATA = {  # the population, its clients' sizes, how many new clients, and the form of the input
    "slopes": (FANNED, [8] * 90, 150, "table"),
    "arrays": (TWO, [2] * 150 + [24] * 30, 150, "float64"),
    "bent": (TWO | {"d": 2, "age": True, "bent": True}, [12] * 90, 150, "table"),
    "classes": (TWO | COLOURS | {"d": 2}, [12] * 90, 150, "table"),
    "counts": (TWO | {"d": 2, "exposure": "exposure"}, [10] * 90, 150, "float64"),
    "weights": (TWO | TABLE | {"weight": "sample_weight"}, [12] * 90, 150, "table"),
    "many": (TWO | {"d": 2}, [8] * 300, 150, "float64"),
    "many-classes": (TWO | YES_NO | {"d": 2}, [8] * 450, 150, "table"),
}


def first(stages):
    return {stage: [0] for stage in stages.split()}


SECURE, EFFECTS, QUICK = {"secure": True}, {"groups": 1, "deviation": True}, TWO | LIST
BENT, NOISY = QUICK | {"curves": True, "attributes": ["age"]}, PRIVATE | {"groups": 4}
EACH_STAGE = {"survey": [1], "refine": [-1], "compare": [-1]}
EACH_STAGE |= first("describe discover narrow select finished")
RUNS = {  # the data, the options, and which exchanges of each stage to stop before
    "auto": ("slopes", EFFECTS, EACH_STAGE),
    "bent": ("bent", BENT, {"curves": [1], "describe": [-1], "gates": [0, -1]}),
    "paper": ("arrays", TWO | {"method": "paper", "steps": 6}, {"discover": [6], "calibrate": [1]}),
    "start": ("arrays", QUICK | {"start": "secure"}, first("describe")),
    "start-curves": ("arrays", QUICK | {"start": "curves"}, {"describe": [0], "refine": [2]}),
    "classes": ("classes", TWO | {"deviation": True}, {"compare": [-1], "polish": [1]}),
    "counts": ("counts", QUICK | COUNT, {"refine": [3]}),
    "weights": ("weights", QUICK, {"refine": [2]}),
    "secure": ("slopes", SECURE | EFFECTS, EACH_STAGE | {"keys": [1], "survey": [-1]}),
    "secure-classes": ("classes", SECURE | TWO | {"deviation": True}, {"polish": [2]}),
    "secure-bent": ("bent", SECURE | BENT, {"curves": [-1], "gates": [1]}),
    "private": (
        "many",
        NOISY,
        {"survey": [1], "scale": [1], "refine": [2], "search": [5], "polish": [2]}
        | first("count describe compare select finished"),
    ),
    "private-classes": ("many-classes", NOISY, first("labels")),
    "private-secure": ("many", NOISY | SECURE, {"search": [-4], "polish": [-2]}),
}

if __name__ == "__main__":
    make("c2b34ef", KINDS, DATA, RUNS)
