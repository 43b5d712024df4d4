"""FedAvg trains a small network on noisy digits, and fedmix then personalises its head.

Run this file to try it in one process, or in this folder, with `fedmix[simulation]`:
flwr run . --stream --federation-config "num-supernodes=2"
With `--through`, or the run config `through=true`, the network then trains through selection too.
"""

import copy
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from sklearn.datasets import load_digits
from torch import Tensor, nn

import fedmix
from fedmix.flower import FedMix, InProcessGrid, make_client_app

NODES, CLIENTS, ROWS, REVEALED = 2, 60, 20, 5
TRAINING, PERSONALISING, NEW = range(3)  # a network is overconfident on the rows that trained it
DIGITS = load_digits()


def draw(purpose: int, node: int) -> tuple[Tensor, Tensor]:
    """Your data goes here. Each client writes some digits far more often than others."""
    rng, pool = np.random.default_rng([purpose, node]), np.arange(purpose, len(DIGITS.target), 3)
    chances = rng.dirichlet([0.3] * 10, CLIENTS)[:, DIGITS.target[pool]]
    rows = np.array([rng.choice(pool, ROWS, p=own / own.sum()) for own in chances])
    x = DIGITS.data[rows] / 16 + rng.normal(0, 0.5, (CLIENTS, ROWS, 64))
    return torch.tensor(x).float(), torch.tensor(DIGITS.target[rows])


def network(arrays: ArrayRecord | None = None) -> nn.Sequential:
    net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    if arrays is not None:
        net.load_state_dict(arrays.to_torch_state_dict())
    return net


def trained(net: nn.Module, x: Tensor, y: Tensor, rate: float) -> nn.Module:
    optimiser = torch.optim.SGD(net.parameters(), lr=rate)
    for _ in range(20):
        optimiser.zero_grad()
        nn.functional.cross_entropy(net(x).flatten(0, -2), y.flatten()).backward()
        optimiser.step()
    return net


def trained_through(net: nn.Sequential, stored: bytes, x: Tensor, y: Tensor) -> nn.Module:
    """For the loss that clients have once they have personalised the stored model."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model").write_bytes(stored)
        selector = fedmix.load(Path(folder, "model")).selector()

    def loss(features: Tensor, labels: Tensor) -> Tensor:
        state = selector.update(selector.initial(), features[:REVEALED], labels[:REVEALED])
        return nn.functional.nll_loss(selector(state, features[REVEALED:]).log(), labels[REVEALED:])

    optimiser = torch.optim.SGD(net[:-1].parameters(), lr=0.3)
    for _ in range(5):
        optimiser.zero_grad()
        torch.vmap(loss)(net[:-1](x), y).mean().backward()
        optimiser.step()
    return net


client = ClientApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    x, y = draw(TRAINING, int(context.node_config["partition-id"]))
    net, stored = network(message.content["arrays"]), message.content["config"].get("model")
    net = trained_through(net, stored, x, y) if stored else trained(net, x, y, rate=0.5)
    reply = {
        "arrays": ArrayRecord(net.state_dict()),
        "metrics": MetricRecord({"num-examples": y.numel()}),
    }
    return Message(RecordDict(reply), reply_to=message)


@client.evaluate()
def keep(message: Message, context: Context) -> Message:
    """FedAvg sends the averaged network here after each round."""
    context.state["network"] = message.content["arrays"]
    return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)


def features(context: Context) -> tuple[Tensor, Tensor, Tensor]:
    x, y = draw(PERSONALISING, int(context.node_config["partition-id"]))
    clients = CLIENTS * int(context.node_config["partition-id"]) + torch.arange(y.numel()) // ROWS
    return network(context.state["network"])[:-1](x.flatten(0, 1)), y.flatten(), clients


make_client_app(features, app=client)
server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    torch.manual_seed(0)
    averaging = FedAvg(min_available_nodes=NODES)
    arrays = averaging.start(grid, ArrayRecord(network().state_dict()), num_rounds=5).arrays
    head = network(arrays)[-1]
    personalising = FedMix(start=head, min_nodes=NODES)
    personalising.start(grid)
    if context.run_config["through"]:
        with tempfile.TemporaryDirectory() as folder:
            personalising.model.save(Path(folder, "model"))
            config = ConfigRecord({"model": Path(folder, "model").read_bytes()})
        arrays = averaging.start(grid, arrays, num_rounds=3, train_config=config).arrays
        personalising = FedMix(start=head, min_nodes=NODES)  # on the new features
        personalising.start(grid)
    body = network(arrays)[:-1].requires_grad_(False)

    def accuracy(personal_head) -> float:
        """Of new clients, each of whom labels a few rows."""
        marks = [
            personal_head(body(x[:REVEALED]), y[:REVEALED])(body(x[REVEALED:])).argmax(1)
            == y[REVEALED:]
            for x, y in zip(*draw(NEW, 0), strict=True)
        ]
        return float(torch.cat(marks).float().mean())

    tuned = [
        accuracy(lambda x, y, r=rate: trained(copy.deepcopy(head), x, y, r))
        for rate in (0.001, 0.003, 0.01, 0.03, 0.1)
    ]
    print(f"accuracy of FedAvg's head: {accuracy(lambda x, y: head):.3f}")
    print(f"accuracy of fine-tuning, at its best rate: {max(tuned):.3f}")
    print(f"accuracy of fedmix: {accuracy(personalising.model.personalise):.3f}")


if __name__ == "__main__":
    grid = InProcessGrid(client, [{"partition-id": node} for node in range(NODES)])
    server(grid, Context(0, 0, {}, RecordDict(), {"through": "--through" in sys.argv}))
