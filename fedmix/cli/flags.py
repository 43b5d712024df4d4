"""The arguments and flags that several commands share, with their help."""

from pathlib import Path
from typing import Annotated

import typer

TablePath = Annotated[
    Path,
    typer.Argument(
        help="A text table, a workbook, or a Parquet, Feather, Stata, SPSS or SAS file."
    ),
]
ModelPath = Annotated[Path, typer.Argument(help="A file written by `fedmix fit`.")]
Client = Annotated[str, typer.Option(help="The column of client ids.")]
Target = Annotated[str, typer.Option(help="The column to predict.")]
Family = Annotated[
    str | None,
    typer.Option(help="gaussian, classes or count. By default, a text target means classes."),
]
Exposure = Annotated[
    str | None, typer.Option(help="For counts, the column of each row's time or size at risk.")
]
SampleWeight = Annotated[
    str | None, typer.Option(help="The column of each row's weight. 0 leaves a row out.")
]
Attributes = Annotated[
    list[str] | None,
    typer.Option(help="Features that are constant within a client, and predict its group."),
]
Method = Annotated[str, typer.Option(help="auto, or paper for the algorithm of Jain et al. alone.")]
Groups = Annotated[int | None, typer.Option(help="An upper bound on the number of groups.")]
Deviation = Annotated[
    bool | None,
    typer.Option(
        "--deviation/--no-deviation",
        help="Whether clients deviate from their group. By default, the data decide.",
    ),
]
Seed = Annotated[int, typer.Option(help="Of every random choice.")]
Epsilon = Annotated[
    float | None,
    typer.Option(help="Fit with differential privacy for each client, at this budget."),
]
Delta = Annotated[float, typer.Option(help="The other half of that budget.")]
Plot = Annotated[Path | None, typer.Option(help="Also draw it, as PNG, SVG or PDF.")]
Features = Annotated[
    list[str] | None, typer.Option(help="Use only these columns: a,b or repeated.")
]
Exclude = Annotated[list[str] | None, typer.Option(help="Leave these columns out.")]
Categorical = Annotated[list[str] | None, typer.Option(help="Treat these columns as categories.")]
TextEncoding = Annotated[str | None, typer.Option(help="Of a text file, if it is not detected.")]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, if the file does not show it.")
]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
]
Time = Annotated[
    str | None,
    typer.Option(help="The column of dates or numbers that orders each client's rows."),
]
Rule = Annotated[str, typer.Option(help="posterior, best or tournament.")]
