"""The `tthjb` command."""

import argparse
import errno
import os
import subprocess
import sys
from pathlib import Path

from .. import __version__
from ..arguments.checks import Keywords
from . import folders

_DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_INTERRUPTED = 130  # the exit status after Ctrl-C


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("tthjb", description="Regenerate the TT-HJB paper.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("reproduce", help="run notebooks into figures/")
    status = commands.add_parser("status", help="list stored, missing and stale results")
    verify = commands.add_parser("verify", help="compute cheap stored results again, and compare")
    for command, profile in ((run, "quick"), (status, "paper"), (verify, "paper")):
        add = command.add_argument
        add("notebooks", nargs="*", help="names, numbers or paths (default: all)")
        add("--profile", choices=("quick", "paper"), default=profile, help=f"default: {profile}")
        add("-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
        add("--seed", metavar="N", help="shifts every random choice (default: 0)")
    add = run.add_mutually_exclusive_group().add_argument
    add("--recompute", action="store_true", help="compute all again, as the quick profile does")
    add("--refresh", action="store_true", help="compute damaged results again too")
    add("--stored-only", action="store_true", help="compute no case; show the rest as missing")
    for command in (run, verify):
        command.add_argument(
            "--workers", type=int, metavar="N", help="local processes (default: all cores)"
        )
    run.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to compute on")
    init = commands.add_parser("init", help="copy the notebooks and published data to a folder")
    init.add_argument("folder", type=Path)
    return parser


def _run(args: argparse.Namespace) -> int:
    if args.command == "init":
        copied, kept = folders.init(args.folder)
        print(f"Copied {copied} files to {args.folder}, and left {kept} that were there.")
        return 0
    try:
        from . import parameters, provenance, runner, status, verify
    except ImportError as error:
        raise ValueError(f"{error}. Install tthjb with its [notebooks] extra") from None
    paths = runner.find(args.notebooks)
    given: Keywords = {"profile": args.profile} | dict(args.parameter)
    seed = None if args.seed is None else parameters.integer("--seed", args.seed)
    if args.command == "verify":  # its seed shifts the new computation, and not the record
        planned = runner.plans(paths, given | {"recompute": False})
        return verify.verify([plan.study for plan in planned], seed or 0, args.workers)
    given |= {} if seed is None else {"seed": seed}
    if args.command == "status":
        return status.status(runner.plans(paths, given | {"recompute": False}))
    settings = {name: getattr(args, name) for name in ("stored_only", "workers", "scheduler")}
    if args.refresh:
        settings["recompute"] = "stale"
    elif args.recompute or (given["profile"] == "quick" and not args.stored_only):
        settings["recompute"] = provenance.now()  # so notebooks share what this run computes
    chosen = {name: value for name, value in settings.items() if value} | given
    if parameters.is_true(chosen.get("recompute")):
        chosen["recompute"] = provenance.now()
    try:
        return runner.reproduce(paths, chosen)
    except KeyboardInterrupt:
        since = chosen.get("recompute", "stale")
        added = "" if since == "stale" else f", with -p recompute {since} at its end"
        print(f"tthjb: interrupted. To resume, give the same command{added}", file=sys.stderr)
        return _INTERRUPTED


def main(argv: list[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a notebook, case, comparison or write failed; 2 on bad input."""
    args = _parser().parse_args(argv)
    try:
        if sys.getfilesystemencoding() != "utf-8":  # Jupyter would misread a path with an accent
            again = [sys.executable, "-m", __spec__.name, *(sys.argv[1:] if argv is None else argv)]
            return subprocess.call(again, env=os.environ | {"PYTHONUTF8": "1"})
        return _run(args)
    except (ValueError, OSError) as error:
        print(f"tthjb: {error}", file=sys.stderr)
        return 1 if getattr(error, "errno", None) in _DISK_FULL else 2
    except KeyboardInterrupt:
        print("tthjb: interrupted", file=sys.stderr)
        return _INTERRUPTED


if __name__ == "__main__":
    sys.exit(main())
