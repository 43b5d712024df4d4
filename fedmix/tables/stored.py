"""An encoding's features as JSON. Files hold these keys, so they outlive any name in the code."""

from typing import Any

from fedmix.tables.cells import Spelling
from fedmix.tables.features import Categories, Quantity


def feature_to_stored(feature: Quantity | Categories) -> dict[str, Any]:
    if isinstance(feature, Categories):
        return {
            "kind": "categories",
            "name": feature.name,
            "labels": list(feature.labels),
            "frequencies": list(feature.frequencies),
        }
    return {
        "kind": feature.kind,
        "name": feature.name,
        "mean": feature.mean,
        "spelling": spelling_to_stored(feature.spelling),
    }


def feature_from_stored(stored: dict[str, Any]) -> Quantity | Categories:
    if stored["kind"] == "categories":
        return Categories(
            name=stored["name"], labels=stored["labels"], frequencies=stored["frequencies"]
        )
    return Quantity(
        kind=stored["kind"],
        name=stored["name"],
        mean=stored["mean"],
        spelling=spelling_from_stored(stored["spelling"]),
    )


def spelling_to_stored(spelling: Spelling) -> dict[str, Any]:
    return {"unit": spelling.unit, "day_first": spelling.day_first}


def spelling_from_stored(stored: dict[str, Any]) -> Spelling:
    return Spelling(unit=stored["unit"], day_first=stored["day_first"])
