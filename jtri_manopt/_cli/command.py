"""Parse the arguments, read the files, solve and report."""

import argparse
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jtri_manopt._base.checks import as_level, as_seconds
from jtri_manopt._base.status import ConvergenceWarning
from jtri_manopt._base.version import __version__
from jtri_manopt._cli import formats, output
from jtri_manopt._cli.choice import Reader
from jtri_manopt._cli.text import Spelling
from jtri_manopt._triangular import Family, equalize, verdicts
from jtri_manopt.certificates import APosteriori, Enclosure, Sharp
from jtri_manopt.eig import joint_eig
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.optimizers import Callback, Iteration
from jtri_manopt.schur import joint_schur

# As a shell reports these two signals.
_INTERRUPTED, _CLOSED_PIPE = 130, 141
_PROGRESS_SECONDS = 1.0
_LAYOUTS = "first", "last"
_UNRELATED = (
    "The matrices do not commute, and look unrelated. Minimizing their cost anyway, "
    "which can take long."
)


class _Failure(Exception):
    """A fault in the input or the output, worded on one line."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 for bad input, or 3 without convergence."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if options.confidence is not None and options.noise is None:
        parser.error("--confidence needs --noise")
    if not (options.merge or options.eig):
        parser.error("--no-merge needs --eig")
    try:
        return _run(options)
    except _Failure as failure:
        print(f"jtri_manopt: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jtri_manopt: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more at its exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE


def _run(options: argparse.Namespace) -> int:
    matrices: list[Any] = []
    target, spelling = options.output, Spelling(options.decimal, options.labels)
    if target and target.is_dir():
        raise _Failure(f"{target}: --output needs the name of a file, not of a folder")
    for path in options.files:
        with _about(path):
            if target and target.exists() and target.samefile(path):
                raise ValueError("--output would overwrite the input")
            notes: list[str] = []
            variables = formats.variables(path, spelling, notes)
            convention = "last" if path.suffix.lower() == ".mat" else "first"
            reader = Reader(variables, options.layout, convention, notes)
            found = reader.matrices(options.variable)
            if matrices and found and np.shape(found[0]) != np.shape(matrices[0]):
                raise ValueError(
                    f"its matrices have shape {np.shape(found[0])}, and the first "
                    f"file's have {np.shape(matrices[0])}"
                )
            matrices += found
            print(f"{path.name}: {'; '.join(notes) or 'one matrix'}", flush=True)
    if not options.files:
        print("No file given: solving a built-in example with noise 0.001.")
        matrices = list(GroundTruth.random(4, 3, sigma=1e-3).matrices)
    subject = options.files[0] if len(options.files) == 1 else "the matrices"
    with _about(subject), warnings.catch_warnings(), _progress() as callback:
        warnings.simplefilter("ignore", ConvergenceWarning)  # It is in the report.
        callbacks = _callbacks(options)
        if verdicts.looks_unrelated(equalize(Family.checked(matrices, None))):
            print(_UNRELATED, flush=True)
        began = time.perf_counter()
        limit = {} if options.max_time is None else {"max_time": options.max_time}
        result = joint_schur(
            matrices, certificates=callbacks, callback=callback, **limit
        )
        sigma = None if options.sigma == "estimate" else options.sigma
        if options.noise is not None:
            sigma = options.noise * len(result.point)
        eig = None
        if options.eig:
            time_left = None
            if options.max_time is not None:
                time_left = max(began + options.max_time - time.perf_counter(), 0)
            eig = joint_eig(
                matrices, sigma=sigma, merge=options.merge, max_time=time_left
            )
        arrays = output.named_arrays(result, eig)
        report = output.report(result, eig, arrays)
    if target is not None:
        with _about(target):
            output.write(target, arrays)
    print(report, flush=True)
    return 0 if result.converged and (eig is None or eig.converged) else 3


@contextmanager
def _about(subject: Any) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, MemoryError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        if isinstance(error, MemoryError) and "memory" not in cause:
            cause = f"out of memory. {cause}".strip()
        raise _Failure(f"{subject}: {cause}") from None


@contextmanager
def _progress() -> Iterator[Callback | None]:
    """On a terminal, keep one line up to date once a solve has taken a while."""
    if not sys.stderr.isatty():
        yield None
        return
    began, done, latest = time.perf_counter(), threading.Event(), [""]

    def show() -> None:
        line = ""
        while not done.wait(_PROGRESS_SECONDS):
            seconds = time.perf_counter() - began
            line = f"solving, {seconds:.0f} s{latest[0]}".ljust(len(line))
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    def note(state: Iteration) -> None:
        latest[0] = f": iteration {state.iteration}, cost {state.cost:.6g}"

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield note
    finally:
        done.set()
        thread.join()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jtri",
        description="Jointly triangularize matrices and print their joint eigenvalues.",
    )
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help=".npy, .npz, .mat, .mtx, .csv or text, with a family or with one matrix "
        "each; without any, a built-in example is solved",
    )
    parser.add_argument(
        "--variable",
        action="append",
        default=[],
        metavar="NAME",
        help="a variable to read, or a struct's field such as run.M; may be repeated",
    )
    parser.add_argument(
        "--layout",
        choices=_LAYOUTS,
        help="the axis that numbers the matrices in a stack: N x d x d, or d x d x N",
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark in text"
    )
    parser.add_argument(
        "--labels",
        choices=["none", "rows", "columns", "both"],
        help="which labels a table in text has, where they could be taken for entries",
    )
    parser.add_argument(
        "--eig", action="store_true", help="add joint_eig's estimates and error bars"
    )
    parser.add_argument(
        "--no-merge",
        dest="merge",
        action="store_false",
        help="with --eig, keep all eigenvalues apart, and average no repeated ones",
    )
    parser.add_argument(
        "--max-time",
        type=_seconds,
        metavar="SECONDS",
        help="stop solving after this long, and report the best answer so far",
    )
    parser.add_argument("--output", type=Path, help="write the result as .npz or .mat")
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--sigma",
        type=_sigma,
        help="print error bounds for noise of at most this Frobenius norm on each "
        "matrix, or for an estimate of it with --sigma estimate",
    )
    level.add_argument(
        "--noise",
        type=float,
        metavar="S",
        help="print error bounds for independent Gaussian noise of this standard "
        "deviation on each entry",
    )
    parser.add_argument(
        "--confidence",
        type=float,
        metavar="P",
        help="the probability that the bounds of --noise all hold; 0.99 by default",
    )
    parser.add_argument("--version", action="version", version=f"jtri {__version__}")
    # Scripts may use these abbreviations, which other flags would make ambiguous.
    hidden = argparse.SUPPRESS
    parser.add_argument("--l", "--la", dest="layout", choices=_LAYOUTS, help=hidden)
    level.add_argument("--n", "--no", dest="noise", type=float, help=hidden)
    parser.add_argument("--v", dest="variable", action="append", help=hidden)
    return parser


def _sigma(text: str) -> float | str:
    try:
        return text if text == "estimate" else as_level(float(text), "sigma")
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a non-negative number or 'estimate', got {text!r}"
        ) from None


def _seconds(text: str) -> float:
    try:
        return as_seconds(float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a non-negative number of seconds, got {text!r}"
        ) from None


def _callbacks(options: argparse.Namespace) -> list[Any]:
    if (noise := options.noise) is not None:
        return [Enclosure(noise=noise, confidence=options.confidence, clusters=True)]
    if options.sigma is None:
        return []
    level = None if options.sigma == "estimate" else options.sigma
    return [Enclosure(level, clusters=True), Sharp(level), APosteriori(level)]
