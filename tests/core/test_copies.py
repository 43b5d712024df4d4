import pytest
import torch

from fedmix.core.robust.copies import find_copies
from fedmix.schema.arrays import Arrays


def rows_of(*clients):
    """Each client is a string of rows, each a digit for x and one for y."""
    cells = [(int(x), int(y), n) for n, client in enumerate(clients) for x, y in client.split()]
    x, y, owners = torch.tensor(cells).T
    return Arrays.of(x[:, None], y, owners)


@pytest.mark.parametrize(
    ("client", "dropped"),
    [
        ("11 22 11 11", [2, 3]),
        ("11 12 11", [2]),
        ("11 12 21 11", []),  # ties of both kinds
        ("11 12 21 11 11 12 21 11", [3, 5, 6, 7]),  # the same twice
    ],
)
def test_which_rows_are_copies(client, dropped):
    assert find_copies(rows_of(client))[0].nonzero()[:, 0].tolist() == dropped


def test_ties_are_counted_within_clients():
    repeats = find_copies(rows_of("11 11 12 31 45 56", "11"))[1]
    assert [int(count) for count in vars(repeats).values()] == [1, 1, 1, 2, 7]


def test_a_table_that_stands_twice_is_halved_even_where_rows_tie_by_chance():
    once = "00 00 10", "10 10", "00 10 11 01"
    assert not find_copies(rows_of(*once))[1].are_copies
    copies, repeats = find_copies(rows_of(*(f"{client} {client}" for client in once)))
    assert repeats.are_copies and copies.sum() == 9
