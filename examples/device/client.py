"""Predicts a row, and then learns from it if it has its target. It needs NumPy and onnxruntime.

python client.py FOLDER STATE '{"price": 2.5, "day": "2024-03-01", "region": "north", "sales": 21}'
"""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from onnxruntime import InferenceSession

folder, path, row = Path(sys.argv[1]), Path(sys.argv[2]), json.loads(sys.argv[3])
about = json.loads((folder / "selector.json").read_text())


def encode(name, kind, missing, labels=(), **_):
    if (value := row[name]) in (None, ""):
        return missing
    if kind == "date":
        moment = datetime.fromisoformat(value)
        return [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400]
    label = value if isinstance(value, str) else json.dumps(value)
    return np.eye(len(labels))[labels.index(label), 1:] if labels else [value]


state = np.fromfile(path, "<f4") if path.exists() else np.float32(about["initial"])
feed = {"state": state, "x": np.float32([[v for one in about["features"] for v in encode(**one)]])}
feed |= {name: np.float32([row[column]]) for name, column in about["measures"].items()}
asked = {name: values for name, values in feed.items() if name != "sample_weight"}
((prediction,),) = InferenceSession(folder / "predict.onnx").run(None, asked)
print(json.dumps(prediction.tolist(), allow_nan=False))  # NaN: a bad row, or another model's state
if (y := row.get(about["target"])) is not None:
    feed["y"] = np.int64([about["classes"].index(y)]) if about["classes"] else np.float32([y])
    (updated,) = InferenceSession(folder / "update.onnx").run(None, feed)
    if np.array_equal(updated, state):
        sys.exit("the row was not learned: check its target, its weight and its time")
    updated.tofile(draft := path.with_name(f"{path.name}.new"))
    draft.replace(path)  # at once, so that a crash leaves a whole state
