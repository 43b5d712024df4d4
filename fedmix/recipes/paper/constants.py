"""The paper's constants, set from the census so that no user has to supply them."""

from dataclasses import dataclass

from fedmix.federation.context import LONGEST_COUNTED, FitContext

USUAL_GROUPS = 16  # assumed where the user gives no bound
MEDIUM_PER_GROUP = 16  # batches that the filter test wants
FEW_PER_GROUP = 4  # with fewer than this, fewer groups are assumed
LEAST_MEDIUM_ROWS = 4
LEAST_OFFER = 8  # a size that under one in so many of the wanted batches reach is not medium
AMPLE_ROWS = 32  # with so many, the filter test gains more from further batches than from rows


@dataclass(frozen=True)
class Constants:
    groups: int  # k, and 1 / α
    medium_rows: int  # batches of so many rows are medium
    medium_part: float  # of those, the part that reports
    most_reports: int  # a bound that holds even if nodes join after the census
    filtering: bool  # whether the filter test can run at all

    @staticmethod
    def of(context: FitContext) -> "Constants":
        """Unless the user says, medium is the size from which the batches offer the most rows."""
        settings = context.settings
        least = LEAST_MEDIUM_ROWS * (2 if settings.symmetrise else 1)
        enough = MEDIUM_PER_GROUP * max(settings.groups or 0, USUAL_GROUPS)
        fewest = max(1, min(enough // LEAST_OFFER, context.at_least(least)))
        sizes = [
            size for size in range(least, LONGEST_COUNTED + 1) if context.at_least(size) >= fewest
        ]

        def offered(size: int) -> tuple[int, int]:
            return min(context.at_least(size), enough) * min(size, AMPLE_ROWS), size

        rows = settings.medium or max(sizes, key=offered, default=least)
        pool = context.at_least(rows)
        filtering = pool >= 2 and not context.sums_only
        usual = max(1, min(USUAL_GROUPS, pool // FEW_PER_GROUP)) if filtering else USUAL_GROUPS
        return Constants(
            settings.groups or usual, rows, min(1, 2 * enough / max(pool, 1)), 3 * enough, filtering
        )
