"""What the packaged node sends, whatever a run's config names and whatever one client writes."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from fedmix import FedmixError, FedmixWarning
from fedmix.apps.client import client_app
from fedmix.apps.config import KEYS
from fedmix.flower import FedMix, InProcessGrid
from tests.recipes.private.panels import QUICK

COLUMN_KEYS = [name for name, key in KEYS.items() if key.use in ("column", "columns")]
OWN = {"client": "client"}
PRIVATE, GENEROUS = {"epsilon": 1}, {"epsilon": 1e4}
# A node's config, and the run's options. Guarded nodes hold back rare labels.
OPEN = [({}, {}), ({}, {"secure": True}), ({}, PRIVATE)]
GUARDED = [
    ({"min-batches": 5}, {}),
    (OWN | {"min-batches": 5}, {}),
    (OWN, GENEROUS),
    (OWN | GENEROUS, GENEROUS),
]
TEXTS = ["2 canaries", "canaries", "$3 canaries", "1 canaries/h", "7654.321", "True", "-", "5+", ""]


def patients(clients=40, seed=0):
    """Two rows a client, as text. Only the first client has a note, and a weight in `alone`."""
    rng, rows = np.random.default_rng(seed), 2 * clients
    table = pd.DataFrame(
        {
            "client": np.repeat([f"PERSON{n}" for n in range(clients)], 2),
            "sex": rng.choice(["female", "male"], rows),
            "ward": rng.choice(["east", "west"], rows),
            "age": rng.integers(20, 90, rows),
            "smokes": rng.integers(0, 2, rows),
            "dose": [f"{n} mg" for n in rng.integers(1, 50, rows)],
            "y": rng.normal(size=rows).round(3),
            "note": ["4", "5"] + [""] * (rows - 2),
            "alone": [1, 1] + [0] * (rows - 2),
        }
    )
    return table.astype(str)


def sent(folder, table, node, run, options, rounds=1):
    """Every reply of a node, errors too, and then the model file if the fit ends."""
    path, model = folder / "own.csv", folder / "model.fedmix"
    path.write_bytes(table if isinstance(table, bytes) else table.to_csv(index=False).encode())
    app, heard = client_app(), []

    def overheard(message, context):
        context.run_config.update(run)
        reply = app(message, context)
        if reply.has_error():
            heard.append(b"refused " + reply.error.reason.encode())
        else:
            records = reply.content.config_records.values()
            arrays = (
                one for record in reply.content.array_records.values() for one in record.values()
            )
            heard.append(repr([*map(dict, records)]).encode() + b"".join(a.data for a in arrays))
        return reply

    config = {"data": str(path), "output": str(folder), **node}
    grid = InProcessGrid(overheard, [config] * (1 + ("secure" in options)))
    strategy = FedMix(groups=1, deviation=False, **QUICK, **options)
    with warnings.catch_warnings(action="ignore", category=FedmixWarning), suppress(FedmixError):
        strategy.start(grid, num_rounds=rounds)
        if strategy.report["finished"]:
            strategy.model.save(model)
            heard.append(b"model " + model.read_bytes())
    assert heard
    return heard


def test_no_id_and_no_clients_own_word_leaves_a_guarded_node(tmp_path):
    rng, ends = np.random.default_rng(0), []
    for trial in range(60):
        table, (node, options) = patients(), GUARDED[trial % len(GUARDED)]
        for name in rng.choice(table.columns[1:], rng.integers(3), replace=False):
            table.loc[: rng.integers(2), name] = rng.choice(TEXTS)
        table.loc[:1, "note"] = rng.choice(TEXTS[:4])
        cells = table.iloc[rng.integers(4)].tolist()
        run = {
            key: str(rng.choice(cells if rng.random() < 0.3 else table.columns))
            for key in COLUMN_KEYS
            if rng.random() < 0.2
        }
        if trial % 5 == 0:
            run |= {"client": cells[1], "target": cells[2]}
        heard = sent(tmp_path, table, node, run, options, rounds=3 if trial >= 24 else 100)
        ends.append(heard[-1].split()[0])
        for secret in (b"PERSON", b"canaries", b"7654.321"):
            assert secret not in b"".join(heard), (secret, node, run)
    assert ends.count(b"model") >= 2 and 10 <= ends.count(b"refused") <= 45


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(("node", "options"), OPEN + GUARDED)
def test_a_run_cannot_test_for_a_cells_value(tmp_path, node, options, header):
    table = patients()
    content, cells = table.to_csv(index=False, header=header).encode(), table.iloc[0].tolist()
    rounds = 3 if "secure" in options else 1  # the first two exchanges only agree on keys

    def refusal(values):
        return sent(tmp_path, content, node, values, options, rounds)[-1]

    for keys in [["client", "target"], ["target"]] + [[key] for key in COLUMN_KEYS[2:]] * header:
        held = refusal(dict(zip(keys, cells[1:], strict=False)))
        assert held.startswith(b"refused") and held == refusal(dict.fromkeys(keys, "nobody's"))


@pytest.mark.parametrize(
    ("role", "options"),
    [
        ({}, {"secure": True}),
        ({"sample-weight": "note"}, {}),
        ({"target": "note"}, GENEROUS),
        ({"target": "age", "exposure": "note"}, {"family": "count"}),
    ],
)
def test_an_unlisted_unit_is_in_no_reply_and_no_model(tmp_path, role, options):
    table = patients().assign(note=[f"{1 + n % 7} canaries" for n in range(80)])
    heard = sent(tmp_path, table, {}, role | {"exclude": "alone"}, options, rounds=100)
    assert heard[-1].startswith(b"model") and b"mg" in heard[-1]
    assert b"canaries" not in b"".join(heard)


@pytest.mark.parametrize("node", [OWN, OWN | PRIVATE])
@pytest.mark.parametrize(
    "narrowing", [{"sample-weight": "alone"}, {"target": "note"}, {"exposure": "note"}]
)
def test_the_free_survey_is_not_narrowed_to_one_client(tmp_path, node, narrowing):
    run = {"target": "age", "epsilon": 0 if "epsilon" in node else 1} | narrowing
    changes = [
        {},
        {"ward": ""},
        {"ward": "7"},
        {"dose": "3"},
        {"age": "1"},
        {"smokes": "0"},
        {"smokes": "1"},
    ]
    for more in ({}, {"sample-weight": "smokes"}):
        replies = set()
        for change in changes:
            table = patients()
            table.loc[:1, list(change)] = list(change.values())
            replies.add(sent(tmp_path, table, node, more | run, PRIVATE | {"family": "count"})[0])
        assert len(replies) == 1 and b"ward" in replies.pop()


def test_the_free_survey_does_not_tell_one_clients_class(tmp_path):
    replies, run = set(), {"target": "grade", "sample-weight": "alone"}
    for grade in "012":
        table = patients().assign(grade=[grade] * 2 + list("012") * 26)
        replies.add(sent(tmp_path, table, OWN, run, PRIVATE | {"family": "classes"})[0])
    assert len(replies) == 1 and b"grade" in replies.pop()


def test_too_few_clients_are_refused_like_none(tmp_path):
    node, run = OWN | PRIVATE | {"min-batches": 5}, {"target": "note", "sample-weight": "smokes"}
    one, none = (sent(tmp_path, patients().assign(smokes=n), node, run, PRIVATE) for n in "10")
    assert one == none and one[0].startswith(b"refused")


@pytest.mark.parametrize(
    ("classes", "spelling"), [("01", "True"), ("01", "+1"), ("12", "1.0"), ("12", "01")]
)
def test_one_client_does_not_spell_the_others_class(tmp_path, classes, spelling):
    table = patients()[["client", "age"]].assign(y=["1", "1", *classes * 39])
    node, options = OWN | {"decimal": "."}, GENEROUS | {"family": "classes"}
    usual = sent(tmp_path, table, node, {}, options, rounds=3)
    table.loc[0, "y"] = spelling
    odd = sent(tmp_path, table, node, {}, options, rounds=3)
    assert odd[0] == usual[0] and (classes == "01" or odd[2] == usual[2])


def test_one_row_in_another_code_page_changes_no_other_label(tmp_path):
    table = patients()[["client", "ward", "y"]].replace("east", "Zürich")
    content = table.to_csv(index=False).encode()
    content += "PERSON98,Genève,1\nPERSON98,Orléans,2\n".encode("cp1252")
    labels = sent(tmp_path, content, OWN, {}, GENEROUS, rounds=3)[2]
    assert b"u00fcrich" in labels and b"Gen" not in labels
