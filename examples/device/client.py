"""Predicts a row, and then learns from it if it has its target. It needs NumPy and onnxruntime.

python client.py FOLDER STATE '{"price": 2.5, "region": "north", "sales": 21}'
"""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from onnxruntime import InferenceSession

folder, path, row = Path(sys.argv[1]), Path(sys.argv[2]), json.loads(sys.argv[3])
about = json.loads((folder / "selector.json").read_text())


def encode(feature, value):
    if feature["kind"] == "categories":
        label, labels = value if isinstance(value, str) else json.dumps(value), feature["labels"]
        return [label == one for one in labels[1:]] if label in labels else feature["missing"]
    if feature["kind"] == "date" and value:
        moment = datetime.fromisoformat(value)
        return [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400]
    return feature["missing"] if value in (None, "") else [value]


x = [number for one in about["features"] for number in encode(one, row.get(one["name"]))]
state = np.fromfile(path, "<f4") if path.exists() else np.float32(about["initial"])
feed = {"state": state, "x": np.float32([x])}
feed |= {name: np.float32([row[column]]) for name, column in about["measures"].items()}
asked = {name: values for name, values in feed.items() if name != "sample_weight"}
print(json.dumps(InferenceSession(folder / "predict.onnx").run(None, asked)[0][0].tolist()))
if (y := row.get(about["target"])) is not None:
    feed["y"] = np.int64([about["classes"].index(y)]) if about["classes"] else np.float32([y])
    (updated,) = InferenceSession(folder / "update.onnx").run(None, feed)
    if np.array_equal(updated, state):
        sys.exit("the row was passed over: it is unsound, or the state is from another model")
    updated.tofile(draft := path.with_name(f"{path.name}.new"))
    draft.replace(path)  # at once, so that a crash leaves a whole state
