"""The ``jdlm`` command. Tables go to standard output and messages to standard error."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import jdlm
from jdlm.workflow.seasons import calendar_period, seasonal_component
from jdlm.workflow.series import read_series, rows_text
from jdlm.workflow.tables import read_file
from jdlm.workflow.timeline import Timeline

_PLAIN_HORIZON = 10
_LONGEST_DEFAULT_HORIZON = 48
_MODELS_SHOWN = 5


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jdlm: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jdlm", description="Bayesian dynamic linear models.")
    parser.add_argument("--version", action="version", version=f"jdlm {jdlm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "forecast a column of a CSV file with a trend and a seasonal pattern"
    forecast = _file_command(commands, "forecast", about, "the forecast")
    forecast.set_defaults(run=_forecast)
    about = "steps to forecast (default: two seasons, or 10)"
    forecast.add_argument("--horizon", type=int, metavar="H", help=about)
    about = "ask whether the slope and the seasons of a column are absent, fixed or changing"
    search = _file_command(commands, "search", about, "the inclusion probabilities")
    search.set_defaults(run=_search)
    add = search.add_argument
    add("--slab", type=float, metavar="B0", help="the paper's partially proper prior")
    add("--fraction", type=float, metavar="B", help="the paper's fractional prior")
    add("--draws", type=int, default=jdlm.Search.draws, metavar="N", help="for each of 4 chains")
    about = "fit and forecast the bundled air passenger series"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    demo.set_defaults(run=_demo)
    demo.add_argument(
        "--plot", type=Path, default="jdlm-demo.png", metavar="PNG", help="default: %(default)s"
    )
    return parser


def _file_command(commands: Any, name: str, about: str, result: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
    add = command.add_argument
    add("file", type=Path, metavar="FILE")
    add("--column", metavar="C", help="the values (default: the first numeric column)")
    add("--time", metavar="C", help="the times (default: the first column of dates)")
    add("--seasonal", type=float, metavar="P", help="period in steps, or 0 (default: by the dates)")
    add("--log", action="store_true", help="model the logarithm; forecasts keep the data's units")
    add("--seed", type=int, default=0, metavar="S", help="the random seed (default: 0)")
    add("--out", type=Path, metavar="CSV", help=f"write {result} here, not to standard output")
    add("--plot", type=Path, metavar="PNG", help=f"write a plot of {result}")
    return command


def main(argv: list[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"jdlm: warning: {message}")
            warnings.simplefilter("always", jdlm.ConvergenceWarning)
            options.run(options)
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants; Python's last flush must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        _say(f"jdlm: error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _read(options: argparse.Namespace, doing: str) -> tuple[pd.Series, str, float | None]:
    """The series, the name of its times, and its seasonal period."""
    _check_destinations(options.out, options.plot, source=options.file)
    table = read_file(options.file, options.column, options.time)
    y, timeline, _ = read_series(table.y)
    others = f" (--column chooses among {', '.join(table.others)})" if table.others else ""
    times = "taking the rows in order" if table.time is None else f"by time column {table.time}"
    _say(f"{doing} column {y.name}{others}, {times}.")
    return y, table.time or "time", _period(options.seasonal, timeline)


def _forecast(options: argparse.Namespace) -> None:
    if options.horizon is not None and options.horizon < 1:
        raise ValueError(f"--horizon must be at least 1, not {options.horizon}.")
    y, time, period = _read(options, "Forecasting")
    horizon = options.horizon or _default_horizon(period)
    fit, forecast = _fit_and_forecast(y, period, horizon, log=options.log, seed=options.seed)
    _say(repr(fit))
    frame = forecast.to_frame().rename_axis(time)
    frame.to_csv(options.out or sys.stdout, lineterminator="\n")
    if options.out:
        _say(f"Wrote {horizon} steps, with 90% intervals, to {options.out}.")
    _save_plot(forecast.plot, options.plot)


def _search(options: argparse.Namespace) -> None:
    method = jdlm.Search(options.slab, options.fraction, draws=options.draws)
    y, _, period = _read(options, "Searching")
    fit = jdlm.fit(*_problem(y, period, log=options.log), method=method, seed=options.seed)
    _say(f"{fit!r}\n\nThe most probable models:")
    _say(fit.models().head(_MODELS_SHOWN).to_string(index=False))
    fit.inclusion().rename_axis("indicator").to_csv(options.out or sys.stdout, lineterminator="\n")
    if options.out:
        _say(f"Wrote the inclusion probabilities to {options.out}.")
    _save_plot(fit.plot_inclusion, options.plot)


def _demo(options: argparse.Namespace) -> None:
    _check_destinations(None, options.plot)
    y = jdlm.datasets.air_passengers()
    _say("Fitting the logarithm of monthly air passengers, in thousands (Box and Jenkins, 1976).")
    fit, forecast = _fit_and_forecast(y, 12, 24, log=True, seed=0)
    print(fit, forecast, sep="\n\n", flush=True)
    _save_plot(forecast.plot, options.plot)


def _period(given: float | None, timeline: Timeline) -> float | None:
    if given in (0, 1):
        return None
    if given is not None:
        if not 2 <= given < math.inf:
            raise ValueError(f"--seasonal must be at least 2, or 0 for none, not {given:g}.")
        return given
    period = calendar_period(timeline)
    if period is None:
        _say("No seasonal period: the times suggest none (--seasonal sets one).")
    elif len(timeline.index) < 2 * period:
        _say(f"No seasonal period: the data hold under two of {period:g} (--seasonal sets one).")
        return None
    else:
        _say(f"Seasonal period {period:g}, from the dates (--seasonal changes it).")
    return period


def _default_horizon(period: float | None) -> int:
    if period is None:
        return _PLAIN_HORIZON
    return round(2 * period if 2 * period <= _LONGEST_DEFAULT_HORIZON else period)


def _problem(y: pd.Series, period: float | None, *, log: bool) -> tuple[Any, pd.Series]:
    if log and (y <= 0).any():
        rows = rows_text(y.index[y <= 0])
        raise ValueError(f"--log needs positive values, but {y.name} is 0 or less at {rows}.")
    model = jdlm.Trend() if period is None else jdlm.Trend() + seasonal_component(period)
    return model, y.transform("log").rename(f"log {y.name}") if log else y


def _fit_and_forecast(
    y: pd.Series, period: float | None, horizon: int, *, log: bool, seed: int
) -> tuple[jdlm.Fit, jdlm.Forecast]:
    fit = jdlm.fit(*_problem(y, period, log=log), seed=seed)
    forecast = fit.forecast(horizon, seed=seed)
    return fit, replace(forecast, paths=np.exp(forecast.paths), history=y) if log else forecast


def _check_destinations(out: Path | None, plot: Path | None, source: Path | None = None) -> None:
    """Refuse before the fit what would fail, or destroy something, after it."""
    taken = [source.resolve()] if source else []
    for flag, path in (("--out", out), ("--plot", plot)):
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{flag} {path}: give the name of a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"{flag} {path} would overwrite this command's other file.")
        taken.append(path.resolve())
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {plot}: the name must end in .png, .pdf or .svg.")


def _save_plot(draw: Callable[[Any], Any], path: Path | None) -> None:
    if path is None:
        return
    # A bare Figure needs no display and no backend.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.3), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)
    _say(f"Wrote the plot to {path}.")
