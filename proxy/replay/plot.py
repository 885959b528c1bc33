"""Staleness against upstream calls. matplotlib is optional, and imported only here."""

from pathlib import Path
from typing import TYPE_CHECKING

from proxy.errors import UserError
from proxy.replay import baselines
from proxy.replay.report import Report
from proxy.replay.tape import Tape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_AROUND = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)  # multiples of each baseline's best setting


def check(path: str) -> None:
    """Fail before the replay rather than after it."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise UserError(f"--plot {path}: the name must end in one of {', '.join(_FORMATS)}")
    if not Path(path).parent.is_dir():
        raise UserError(f"--plot {path}: there is no directory {Path(path).parent}")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise UserError("--plot needs matplotlib: pip install 'bestby[plot]'") from None


def draw_baselines(axes: "Axes", report: Report, tape: Tape, max_ttl: float) -> None:
    fixed = [baselines.fixed_ttl(tape, report.best_fixed_ttl.ttl * times) for times in _AROUND]
    by_age = [baselines.age_fraction(tape, report.best_age_fraction.fraction * x, max_ttl) for x in _AROUND]
    for label, scores, style in (("fixed TTL", fixed, "-"), ("age fraction", by_age, "--")):
        calls = [100 * (1 - (tape.rows - score.calls) / report.requests) for score in scores]
        stale = [100 * score.stale / report.requests for score in scores]
        axes.plot(calls, stale, style, color="0.45", label=label)
    axes.set(xscale="log", xlabel="upstream calls, % of requests", ylabel="stale responses, %")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    axes.grid(alpha=0.25, which="both")


def save(path: str, report: Report, tape: Tape, max_ttl: float) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    draw_baselines(axes, report, tape, max_ttl)
    calls = 100 * report.upstream_calls / report.requests
    axes.axhline(100 * report.budget, color="tab:red", linewidth=0.8, label="budget")
    axes.plot(calls, 100 * report.stale_share, "o", color="tab:blue", label="bestby")
    axes.plot(calls, 100 * report.reported_stale_share, "x", color="tab:orange", label="as it would report")
    axes.set_ylim(bottom=0)
    axes.legend()
    try:
        figure.savefig(path, dpi=120)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
