"""The Strategy: carries the stages' questions to the nodes, and survives the nodes' faults."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from logging import INFO, WARNING
from numbers import Real
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedmix.core.families.target_types import FamilyName
from fedmix.errors import FedmixError, require, warn
from fedmix.federation.aggregator import HELD_BACK
from fedmix.federation.question import Verdict
from fedmix.federation.secure_sum.cohort import Cohort
from fedmix.federation.state import OTHER_COLUMNS, LastStage, State
from fedmix.flower import false_privacy, transport
from fedmix.flower.inquiry import Inquiry, Outcome
from fedmix.flower.masked_inquiry import MaskedInquiry
from fedmix.flower.options import lost_measures, options_among, settings_from
from fedmix.flower.roster import RETURN_SECONDS, Roster, wait_for
from fedmix.formats import checkpoint as checkpoint_file
from fedmix.formats.checkpoint_schema import Checkpoint, Incident
from fedmix.formats.model_file import Contents, Exchange, Training
from fedmix.model import Model
from fedmix.recipes.catalogue import first_state
from fedmix.schema.text import listed

FAILED = (
    "every model failed numerically, so this one is not personal: it is pooled least squares, "
    "or for classes and counts a constant"
)
ALREADY_FINISHED = (
    "the checkpoint held a finished fit, so this is its model and no rows were fitted; "
    "remove the checkpoint to fit anew"
)
UNCONVERGED = (
    "the fit did not converge within its exchanges, so the model may be less accurate than it "
    "could be. Continue from this model with `start`, raise `max_exchanges`, or bound `groups`"
)


class FedMix(Strategy):
    """Fits a fedmix model on nodes that run `make_client_app`. One round is one exchange.

    Args:
        min_nodes: to wait for before the first exchange.
        fraction: of the nodes to ask in each exchange of the fit itself.
        quorum: the part of the nodes asked that must answer, or the run stops.
        checkpoint: a file that is rewritten after each exchange, and resumed from if it exists.
        on_exchange: called with each new entry of the trace.

    The other arguments are those of `fedmix.fit`. On two nodes in this process:

    >>> import numpy as np
    >>> from fedmix.flower import FedMix, InProcessGrid, make_client_app
    >>> def load(context):
    ...     rng, clients = np.random.default_rng(context.node_config["site"]), np.arange(200) // 5
    ...     x = rng.normal(size=(200, 1))
    ...     return x, 2 * x[:, 0] + rng.normal(size=200), clients
    >>> strategy = FedMix(min_nodes=2, groups=1)
    >>> _ = strategy.start(InProcessGrid(make_client_app(load), [{"site": 0}, {"site": 1}]))
    >>> strategy.model.candidates.round().tolist()
    [[2.0]]
    """

    _own_nodes = False  # as in `fedmix.fit`

    def __init__(
        self,
        *,
        min_nodes: int = 1,
        fraction: float = 1.0,
        quorum: float = 0.5,
        checkpoint: str | Path | None = None,
        on_exchange: Callable[[Exchange], None] | None = None,
        family: FamilyName | None = None,
        attributes: str | int | Collection[str | int] | None = None,
        curves: bool | None = None,
        time: str | int | None = None,
        method: Literal["auto", "paper"] = "auto",
        groups: int | None = None,
        seed: int = 0,
        secure: bool = False,
        epsilon: float | None = None,
        delta: float = 1e-6,
        max_exchanges: int = 100,
        start: Model | torch.nn.Linear | None = None,
        deviation: bool | None = None,
        discovery: bool = True,
        steps: int | None = None,
        medium: int | None = None,
        anchors: Collection[Any] | None = None,
        disjoint: bool = False,
        symmetrise: bool = False,
        max_norm: float | None = None,
    ) -> None:
        self._roster, self._on_exchange = Roster(min_nodes, fraction, quorum), on_exchange
        self._path = None if checkpoint is None else Path(checkpoint)
        settings, self._earlier = settings_from(options_among(locals())), start
        require(
            fraction == 1 or not settings.secure,
            "secure needs fraction=1: sums over changing sets of nodes give single nodes away",
        )
        require(
            fraction == 1 or settings.epsilon is None,
            "`fraction` cannot be combined with epsilon: a node that is left out saves no budget",
        )
        self._run = Checkpoint(first_state(settings))
        if self._path is not None and self._path.exists():
            self._run = checkpoint_file.read(self._path, settings)
        self._resuming = self._run.state.context.rows > 0  # so the columns must be checked first
        self._own_notes = [ALREADY_FINISHED] if self._run.state.finished else []
        self._timeout, self._fit = 600.0, uuid4().hex
        self._inquiry: Inquiry | None = None
        self._last: Inquiry | None = None  # that is over
        self._held_back: list[int] = []  # in the last sum that showed them

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float = 600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run until the fit stops by itself, or pause after `num_rounds` exchanges.

        `timeout` is the seconds to wait for one exchange. The result's arrays are the model's
        state dict, on which `evaluate_fn` is called. The other arguments are Flower's, and unused.
        """
        if isinstance(initial_arrays, Real):
            warn(
                "the second argument of `start` is Flower's `initial_arrays`, and is ignored; "
                f"to pause, write num_rounds={initial_arrays}"
            )
        self._timeout, result, number = timeout, Result(), 0
        try:
            while not self._finished and number != num_rounds:
                number += 1
                self._exchange(grid, number, result)
        except FedmixError:
            self._fit = uuid4().hex  # the nodes' data may be mended before it starts again
            transport.dismiss(grid, ())
            raise
        if self._finished and number and self._last:
            transport.dismiss(grid, self._last.reached)
        if self._finished:
            result.arrays = ArrayRecord(self.model.state_dict())
            if (
                evaluate_fn is not None
                and (metrics := evaluate_fn(number, result.arrays)) is not None
            ):
                result.evaluate_metrics_serverapp[number] = metrics
            if not self._delivery.converged:
                failed = any(
                    one["chosen"] and not one["groups"] for one in self._delivery.standings
                )
                warn(FAILED if failed else UNCONVERGED)
        return result

    @property
    def model(self) -> Model:
        """The fitted model, once the list is final."""
        context, trace, final = self._run.state.context, self._run.trace, self._delivery
        details = context.encoding, context.target, trace, final.standings, context.privacy
        width, counted = len(final.fitted.centre), context.spending is None
        training = Training(
            clients=context.clients if counted else None,
            rows=context.table_rows if counted else None,
            scales=context.frame.spread[:width].tolist(),
            constant=[column for column in context.constant if column < width],
        )
        return Model(replace(Contents.of(final.fitted, *details), training=training))

    @property
    def report(self) -> dict[str, Any]:
        """The run so far, ready for JSON: its exchanges, its incidents and the summed metrics."""
        run, context = self._run, self._run.state.context
        lost = lost_measures(self._earlier, context.target) if context.rows else []
        return {
            "method": context.settings.method,
            "seed": context.settings.seed,
            "finished": run.state.finished,
            "converged": run.state.finished and self._delivery.converged,
            "nodes": run.nodes,
            "metrics": self._delivery.metrics if run.state.finished else {},
            "comparison": list(run.state.recipe.standings or ()),
            "privacy": context.privacy,
            "notes": [*self._own_notes, *lost, *context.notes],
            "incidents": list(run.incidents),
            "trace": list(run.trace),
        }

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        return [] if self._selecting else self._ask(grid, "train")

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        metrics = self._hear(list(replies))
        return ArrayRecord(self.model.state_dict()) if self._selecting else None, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        return self._ask(grid, "evaluate") if self._selecting and not self._finished else []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        metrics = self._hear(list(replies))
        return MetricRecord(dict(self._delivery.metrics)) if metrics and self._finished else metrics

    def summary(self) -> None:
        settings = self._run.state.context.settings
        log(INFO, "FedMix: method %s, seed %s, %s", settings.method, settings.seed, self._roster)

    @property
    def _finished(self) -> bool:
        return self._run.state.finished and not self._resuming

    @property
    def _selecting(self) -> bool:
        return isinstance(self._run.state.stage, LastStage) and not self._resuming

    @property
    def _delivery(self) -> LastStage:
        stage = self._run.state.stage
        if not isinstance(stage, LastStage):
            raise FedmixError("there is no model yet: the fit has not finished")
        return stage

    def _exchange(self, grid: Grid, number: int, result: Result) -> None:
        unused = ArrayRecord(), ConfigRecord()
        if self._selecting:
            messages = self.configure_evaluate(number, *unused, grid)
            replies = transport.send_and_receive(grid, messages, self._timeout)
            metrics = self.aggregate_evaluate(number, replies)
            result.evaluate_metrics_clientapp[number] = metrics or MetricRecord()
        else:
            messages = self.configure_train(number, *unused, grid)
            replies = transport.send_and_receive(grid, messages, self._timeout)
            _, metrics = self.aggregate_train(number, replies)
            result.train_metrics_clientapp[number] = metrics or MetricRecord()

    @property
    def _set_aside(self) -> set[int]:
        """A resumed run asks them all once more, as their data may have been mended."""
        return set() if self._resuming else self._run.aggregator.set_aside

    def _needed(self, everyone: bool) -> int:
        return self._roster.needed(self._run.nodes - len(self._set_aside), everyone)

    def _ask(self, grid: Grid, kind: str) -> list[Message]:
        false_privacy.refuse_callers()
        inquiry = self._inquiry = self._inquiry or self._next_inquiry()
        run, everyone = self._run, inquiry.request.question.for_all
        starting = self._resuming or not run.trace
        needed = self._needed(everyone) + len(self._set_aside)
        wanted = max(needed, self._roster.min_nodes * starting)
        nodes = wait_for(
            grid, wanted, self._timeout if starting else min(self._timeout, RETURN_SECONDS)
        )
        if len(nodes) < wanted:
            raise self._stopped(f"{len(nodes)} nodes are connected, and {wanted} are needed")
        count = max(run.nodes, len(nodes))
        self._run = run = replace(
            run, nodes=count, state=run.state.sampled(self._roster.turns, count)
        )
        nodes = sorted(set(nodes) - self._set_aside)
        order = torch.randperm(
            len(nodes), generator=run.state.context.generator("nodes", run.state.rounds)
        )
        shuffled, most = [nodes[i] for i in order], self._roster.asked(self._run.nodes, everyone)
        if inquiry.asks and (paid := run.state.charged(inquiry.request)) is not run.state:
            self._run = replace(self._run, state=paid)
            self._save()  # first, so that a run which dies waiting has still paid
        return inquiry.send(shuffled, most, kind, str(len(run.trace) + 1), self._timeout)

    def _next_inquiry(self) -> Inquiry:
        state, context = self._run.state, self._run.state.context
        request = state.request(self._resuming)
        name = (state.recipe.survey(context) if self._resuming else state.stage).name
        largest = math.inf if request.question.for_all else request.largest
        if not context.settings.secure:
            turns = 1 if request.question.for_all else state.turns
            return Inquiry(name, request, largest, self._fit, turns, self._own_nodes)
        cohort = self._last.following if isinstance(self._last, MaskedInquiry) else Cohort()
        inquiry = MaskedInquiry(name, request, largest, self._fit, cohort=cohort)
        return inquiry.begin(self._needed(everyone=True))

    def _hear(self, replies: list[Message]) -> MetricRecord | None:
        inquiry, state = self._inquiry, self._run.state
        if inquiry is None or not inquiry.sent:
            return None
        exchange = inquiry.collect(replies)
        self._inquiry = self._last = None  # should it fail, nothing of it is used again
        needed = self._needed(inquiry.request.question.for_all)
        outcome = inquiry.judge(needed, patient=state.left > 0)
        if outcome is Outcome.ANSWERED:
            self._last = inquiry
            state, exchange["objective"] = self._advance(inquiry)
        elif outcome is not Outcome.SHORT:
            self._inquiry, spent = inquiry, outcome is Outcome.REPEAT and not self._resuming
            state = replace(state, rounds=state.rounds + spent)
        self._record(state, exchange, inquiry.faults)
        if outcome is Outcome.SHORT:
            causes = "".join(
                f"; node {node}: {cause}" for node, cause in [*inquiry.faults.items()][:3]
            )
            usable = f"only {len(inquiry.answered)} nodes gave a usable answer"
            raise self._stopped(f"{usable}, of {inquiry.needed} needed{causes}")
        return MetricRecord(
            {name: value for name, value in exchange.items() if isinstance(value, int | float)}
        )

    def _advance(self, inquiry: Inquiry) -> tuple[State, float | None]:
        state, question, answers = self._run.state, inquiry.request.question, inquiry.by_node()
        stage = state.recipe.survey(state.context) if self._resuming else state.stage
        aggregator, verdicts = self._run.aggregator.surveyed(question, answers)
        verdicts = stage.audit(answers, state.context) | verdicts
        if question.delivery is not None:
            verdicts |= dict.fromkeys(self._held_back, Verdict(HELD_BACK))
        aggregator, news = aggregator.judged(verdicts)
        lighter = any(verdicts[node].weight < 1 for node in news)
        self._run = replace(self._run, aggregator=aggregator)
        inquiry.faults |= news
        for cause in dict.fromkeys(news.values()):
            nodes = [str(node) for node, own in news.items() if own == cause]
            warn(
                f"node {nodes[0]}: {cause}" + f". So too node {listed(nodes[1:])}" * bool(nodes[1:])
            )

        summed, held_back = aggregator.total(question, aggregator.weighed(answers))
        self._held_back = self._held_back if held_back is None else held_back
        if self._resuming:
            require(state.recipe.has_columns(summed, state.context), OTHER_COLUMNS)
            self._resuming = False
            return state, None
        if state.context.rows and lighter:
            # The survey has counted those nodes in full.
            anew = first_state(state.context.settings)
            if state.left > state.rounds:
                return replace(anew, rounds=state.rounds + 1), None
        return state.advance(summed)

    def _record(self, state: State, exchange: Exchange, faults: dict[int, str]) -> None:
        run, number = self._run, len(self._run.trace) + 1
        incidents = [
            Incident(exchange=number, node=node, cause=why) for node, why in faults.items()
        ]
        self._run = replace(
            run, state=state, trace=(*run.trace, exchange), incidents=(*run.incidents, *incidents)
        )
        self._save()
        for node, cause in faults.items():
            log(WARNING, "Exchange %s, node %s: %s", number, node, cause)
        if self._on_exchange is not None:
            self._on_exchange(exchange)

    def _save(self) -> None:
        if self._path is not None:
            checkpoint_file.write(self._path, self._run)

    def _stopped(self, why: str) -> FedmixError:
        if self._path is not None and self._path.exists():
            why += f". Start again to resume from {self._path}"
        return FedmixError(f"stopped below the quorum: {why}")
