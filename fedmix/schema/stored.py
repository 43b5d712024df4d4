"""An encoding's features as JSON. Files hold these keys, so they outlive any name in the code."""

from typing import Any

from fedmix.schema.categories import Categories
from fedmix.schema.quantity import Quantity
from fedmix.schema.spelling import Spelling


def feature_to_stored(feature: Quantity | Categories) -> dict[str, Any]:
    steady = {"steady": feature.steady} if feature.steady else {}
    if isinstance(feature, Quantity):
        return quantity_to_stored(feature) | steady
    return {
        "kind": "categories",
        "name": feature.name,
        "labels": list(feature.labels),
        "frequencies": list(feature.frequencies),
        **steady,
    }


def feature_from_stored(stored: dict[str, Any]) -> Quantity | Categories:
    if stored["kind"] != "categories":
        return quantity_from_stored(stored)
    return Categories(
        name=stored["name"],
        labels=stored["labels"],
        frequencies=stored["frequencies"],
        steady=stored.get("steady", 0),
    )


def quantity_to_stored(quantity: Quantity) -> dict[str, Any]:
    spelling = quantity.spelling
    return {
        "kind": quantity.kind,
        "name": quantity.name,
        "mean": quantity.mean,
        "spread": quantity.spread,
        "spelling": {
            "unit": spelling.unit,
            "day_first": spelling.day_first,
            "decimal": spelling.decimal,
            "fraction": spelling.fraction,
        },
    }


def quantity_from_stored(stored: dict[str, Any]) -> Quantity:
    """Keys that older files lack are optional."""
    spelling = stored["spelling"]
    return Quantity(
        kind=stored["kind"],
        name=stored["name"],
        mean=stored["mean"],
        spread=stored.get("spread"),
        steady=stored.get("steady", 0),
        spelling=Spelling(
            unit=spelling["unit"],
            day_first=spelling["day_first"],
            decimal=spelling.get("decimal"),
            fraction=spelling.get("fraction", False),
        ),
    )
