"""The commands' arguments and help. `jobs` and `cohorts` do the work."""

from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from .._version import __version__

_MEGABYTES = 1024

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(text: str, metavar: str | None = None, **limits: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, **limits)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A matrix, as text, a workbook, a binary format or a folder; or 'golub' for the bundled data.",
    ),
]
More = Annotated[
    list[str] | None,
    typer.Argument(metavar="[MORE]...", help="Further blocks on the same samples. NAME=FILE names a block."),
]
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model, or the folder that analyze wrote.")]
SamplesIn = Annotated[
    str | None, _option("Where the samples are. Otherwise the names and values decide.", "rows|columns")
]
Decimal = Annotated[str | None, _option("The decimal mark, where the numbers leave it open.", ".|,")]
Encoding = Annotated[str | None, _option("The text encoding, if it is not UTF-8 or marked.", "NAME")]
Sheet = Annotated[str | None, _option("The workbook's sheet; by default the first with a table.", "NAME")]
Layer = Annotated[str | None, _option("Which layer, variable or block of columns, if there are several.", "NAME")]
UseRep = Annotated[str | None, _option("An embedding in an .h5ad's obsm, to take in place of its values.", "NAME")]
Missing = Annotated[list[str] | None, _option("A word or number that marks a missing value; may repeat.", "TEXT")]
SetAside = Annotated[
    list[str] | None, _option("A row or column that is not data, with * for any text; may repeat.", "NAME")
]
Long = Annotated[
    tuple[str, str, str] | None,
    _option("The columns of a long table. The VALUE 'lines' counts the lines.", "SAMPLE FEATURE VALUE"),
]
AsIs = Annotated[bool, _flag("--as-is", "Take for a matrix what looks long, symmetric or of mixed measures.")]
Megabytes = Annotated[int, _option("Refuse input larger than this once unpacked.", "N", min=1)]
LabelColumn = Annotated[str | None, _option("The column of the label file that holds the labels.", "NAME")]
Annotations = Annotated[
    Path | None, _option("A sample sheet, matched by name. The clusters are compared with its columns.", "FILE")
]
AdjustFor = Annotated[
    list[str] | None,
    _option("Batches or covariates to take out: annotations by name, or a sheet that holds only those.", "NAME|FILE"),
]
Survival = Annotated[
    tuple[str, str] | None, _option("The annotations with a time and its event, for the log-rank test.", "TIME EVENT")
]
Adapt = Annotated[
    bool | None,
    _flag("--adapt/--no-adapt", "Remove the cohort's own shift and scale. By default, if it is clearly shifted."),
]
Impute = Annotated[str | None, _option("Fill missing cells, feature by feature.", "median|mean")]
ClipTo = Annotated[tuple[float, float] | None, _option("Limit the values to this range.", "LOW HIGH")]
Dudoit = Annotated[bool, _flag("--dudoit", "Drop features with max/min <= 5 or max - min <= 500.")]
Logarithm = Annotated[bool, _flag("--log", "Take logarithms to base 2.")]
LogOffset = Annotated[float, _option("Add this before --log; 1 suits counts.", "X")]
TopFeatures = Annotated[int | None, _option("Keep this many of the most variable features.", "N", min=1)]
Standardize = Annotated[bool, _flag("--standardize", "Scale each feature to variance 1; for mixed units.")]
Alpha = Annotated[float, _option("The chance of claiming clusters in one Gaussian.", "X")]
Draws = Annotated[int, _option("The least number of simulated data sets per test.", "N", min=19)]
Seed = Annotated[int, _option("The random seed.", "N", min=0)]
Device = Annotated[str, _option("Where to compute.", "cpu|cuda")]
Overwrite = Annotated[bool, _flag("--overwrite", "Replace earlier results at --out.")]
Quiet = Annotated[bool, _flag("--quiet", "Show no progress.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"torchclust {__version__}")
        raise typer.Exit


@app.callback()
def torchclust(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Find clusters in wide data, the features behind them, and whether they are real.

    Try: torchclust analyze golub --out results
    """


def _run(job: str, arguments: dict[str, Any], module: str = "jobs") -> None:
    getattr(import_module(f".{module}", __package__), job)(SimpleNamespace(**arguments))


@app.command()
def inspect(
    file: Source,
    samples_in: SamplesIn = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    layer: Layer = None,
    missing: Missing = None,
    set_aside: SetAside = None,
    max_megabytes: Megabytes = _MEGABYTES,
    long: Long = None,
    as_is: AsIs = False,
) -> None:
    """Show what would be read from a file, dropped and done to it, without fitting anything."""
    _run("run_inspect", locals())


@app.command()
def analyze(
    file: Source,
    out: Annotated[Path, _option("The folder for the report, the tables and the model.", "DIR")] = Path("results"),
    clusters: Annotated[int | None, _option("The number of clusters. By default the data decides.", "K", min=1)] = None,
    max_clusters: Annotated[
        int | None, _option("The largest number to try. By default the range grows by itself.", "K", min=2)
    ] = None,
    prepare: Annotated[
        str | None, _option("Prepare the values as their kind needs, or take them as they are.", "auto|none")
    ] = None,
    method: Annotated[str | None, _option("consensus (the default), sparse-kmeans or mixture.", "NAME")] = None,
    covariance: Annotated[
        str | None, _option("Use a mixture of this type: tied_diag, diag, tied, full or factor.", "TYPE")
    ] = None,
    known_labels: Annotated[Path | None, _option("Use a mixture, with these classes for some samples.", "FILE")] = None,
    label_column: LabelColumn = None,
    annotations: Annotations = None,
    adjust_for: AdjustFor = None,
    alpha: Alpha = 0.05,
    n_sim: Draws = 1000,
    resamples: Annotated[
        int, _option("The subsamples behind selection and sparse-kmeans' confidence.", "N", min=1)
    ] = 100,
    impute: Impute = None,
    clip: ClipTo = None,
    dudoit: Dudoit = False,
    log: Logarithm = False,
    log_offset: LogOffset = 0.0,
    top_features: TopFeatures = None,
    standardize: Standardize = False,
    samples_in: SamplesIn = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    layer: Layer = None,
    missing: Missing = None,
    set_aside: SetAside = None,
    max_megabytes: Megabytes = _MEGABYTES,
    use_rep: UseRep = None,
    seed: Seed = 0,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    survival: Survival = None,
    more: More = None,
    long: Long = None,
    as_is: AsIs = False,
) -> None:
    """Prepare the values, test, cluster the samples, find their markers, and write a report.

    With no options the values choose their own preparation, and a consensus finds the clusters.
    Several files, or the modalities of an .h5mu, are blocks of one analysis.

    Your own preparation runs in this order: --impute, --clip, --dudoit, --log, --top-features, --standardize.
    Naming one of these, or a method other than the consensus, turns the automatic one off. Without --prepare
    or --method, it also makes sparse-kmeans the method.
    """
    _run("run_analyze", locals())


@app.command()
def test(
    file: Source,
    labels: Annotated[
        Path | None, _option("Test every pair of these groups, in place of the best split.", "FILE")
    ] = None,
    label_column: LabelColumn = None,
    annotations: Annotations = None,
    adjust_for: AdjustFor = None,
    method: Annotated[
        str, _option("The null behind the verdict: rotation, scan, soft, hard or sample.", "NAME")
    ] = "rotation",
    out: Annotated[Path | None, _option("Also write the table as CSV.", "FILE")] = None,
    alpha: Alpha = 0.05,
    n_sim: Draws = 1000,
    impute: Impute = None,
    clip: ClipTo = None,
    dudoit: Dudoit = False,
    log: Logarithm = False,
    log_offset: LogOffset = 0.0,
    top_features: TopFeatures = None,
    standardize: Standardize = False,
    samples_in: SamplesIn = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    layer: Layer = None,
    missing: Missing = None,
    set_aside: SetAside = None,
    max_megabytes: Megabytes = _MEGABYTES,
    seed: Seed = 0,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    long: Long = None,
    as_is: AsIs = False,
) -> None:
    """Test for clusters, or test given groups."""
    _run("run_test", locals())


@app.command()
def predict(
    model: Model,
    file: Source,
    out: Annotated[Path | None, _option("Write the CSV here, in place of standard output.", "FILE")] = None,
    annotations: Annotations = None,
    adjust_for: AdjustFor = None,
    samples_in: SamplesIn = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    layer: Layer = None,
    missing: Missing = None,
    set_aside: SetAside = None,
    max_megabytes: Megabytes = _MEGABYTES,
    use_rep: UseRep = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    adapt: Adapt = None,
    survival: Survival = None,
    more: More = None,
    long: Long = None,
    as_is: AsIs = False,
) -> None:
    """Assign new samples to a saved model's clusters, and mark those that belong to none.

    Features are matched by name, and the model's preparation is repeated. A model that was adjusted needs
    the new samples' covariates: give their sheet as --adjust-for.
    """
    _run("run_predict", locals(), "cohorts")


@app.command()
def replicate(
    model: Model,
    file: Source,
    more: More = None,
    out: Annotated[Path, _option("The folder for the report and its tables.", "DIR")] = Path("replication"),
    adapt: Adapt = None,
    annotations: Annotated[Path | None, _option("A sample sheet with the model's covariates.", "FILE")] = None,
    adjust_for: AdjustFor = None,
    alpha: Alpha = 0.05,
    n_sim: Draws = 1000,
    samples_in: SamplesIn = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    layer: Layer = None,
    missing: Missing = None,
    set_aside: SetAside = None,
    max_megabytes: Megabytes = _MEGABYTES,
    use_rep: UseRep = None,
    seed: Seed = 0,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    long: Long = None,
    as_is: AsIs = False,
) -> None:
    """Test whether a saved model's clusters recur in another cohort, and write a short report."""
    _run("run_replicate", locals(), "cohorts")
