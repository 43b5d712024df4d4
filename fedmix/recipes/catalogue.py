"""All that transport knows of the recipes: where a fit starts, and what may be sent."""

from typing import Annotated

from pydantic import Field

from fedmix.federation.context import FitContext
from fedmix.federation.dp.budget import Budget
from fedmix.federation.dp.ledger import Ledger
from fedmix.federation.request import Request
from fedmix.federation.secure_sum.forms import FixedPoint, Union
from fedmix.federation.settings import Settings
from fedmix.federation.state import Recipe, State
from fedmix.recipes.auto.plan import Auto
from fedmix.recipes.common.curving import AskGrams, AskHistograms
from fedmix.recipes.common.deliver import AskSelection
from fedmix.recipes.common.describe import AskMoments
from fedmix.recipes.common.em_questions import AskFits
from fedmix.recipes.common.gating import AskGates
from fedmix.recipes.common.masked_census import Names, Values
from fedmix.recipes.common.recalibration import AskHead
from fedmix.recipes.common.survey import AskCensus
from fedmix.recipes.common.timing import AskTimes
from fedmix.recipes.paper.plan import Paper
from fedmix.recipes.paper.questions import AskGradients, AskSubspaces
from fedmix.recipes.private.choice import AskGains
from fedmix.recipes.private.counting import AskCounts
from fedmix.recipes.private.deliver import AskMetrics
from fedmix.recipes.private.describe import AskSquares
from fedmix.recipes.private.labels import AskLabels
from fedmix.recipes.private.outline import AskOutline
from fedmix.recipes.private.plan import Private
from fedmix.recipes.private.rates import AskRates
from fedmix.recipes.private.scaling import AskMeans, AskOctaves
from fedmix.recipes.private.steps import AskNoisySteps

OpenSurvey = AskCensus | AskMoments | AskHead | AskTimes | AskHistograms | AskGrams
OpenQuestion = OpenSurvey | AskFits | AskGates | AskSelection
PaperQuestion = AskSubspaces | AskGradients
PrivateSurvey = AskOutline | AskCounts | AskLabels | AskOctaves | AskMeans | AskSquares
PrivateQuestion = PrivateSurvey | AskNoisySteps | AskGains | AskRates | AskMetrics

AnyQuestion = Annotated[OpenQuestion | PaperQuestion | PrivateQuestion, Field(discriminator="kind")]
AnyRequest = Request[AnyQuestion]
AnyForm = Annotated[FixedPoint | Union | Names | Values, Field(discriminator="kind")]


def first_state(settings: Settings) -> State:
    recipe: Recipe = Paper() if settings.method == "paper" else Auto()
    context = FitContext(settings)
    if settings.epsilon is not None:
        recipe, ledger = Private(), Ledger(Budget(settings.epsilon, settings.delta))
        context = FitContext(settings, spending=ledger)
    return State(recipe, context, recipe.survey(context))
