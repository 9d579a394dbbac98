"""The command line."""

import argparse
import importlib.util
import re
import sys
import warnings
from collections.abc import Sequence

import torchprox
from torchprox.experiments.config import shipped, toml
from torchprox.experiments.errors import RunError
from torchprox.experiments.terminal import Note, Notes, say
from torchprox.experiments.text import as_path, as_typed

_EXTRA = {
    "torchvision": "torchvision",
    "sklearn": "scikit-learn",
    "scipy": "scipy",
    "matplotlib": "matplotlib",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchprox", description="Proximal optimizers for PyTorch.")
    parser.add_argument("--version", action="version", version=f"torchprox {torchprox.__version__}")
    commands = parser.add_subparsers(required=True, dest="command")
    summary = "Train what a config describes: one run, or a comparison of several."
    run = commands.add_parser("run", help=summary, description=summary)
    summary = "List the configs that come with torchprox, or print one as a starting point."
    commands.add_parser("configs", help=summary, description=summary).add_argument("name", nargs="?")
    add = run.add_argument
    add(
        "config",
        nargs="?",
        type=as_path,
        metavar="CONFIG",
        help="a TOML file, or a name from 'torchprox configs' (default: a sparse network on bundled digits)",
    )
    add(
        "--data",
        type=as_path,
        default="data",
        metavar="DIR",
        help="holds MNIST/raw and libsvm (default: data)",
    )
    add("--out", type=as_path, metavar="DIR", help="where results go (default: a new folder under runs)")
    add("--seed", type=int, metavar="N", help="short for --set seed=N")
    add("--epochs", type=int, metavar="N", help="short for --set epochs=N")
    add("--device", metavar="D", help="cpu (the default), cuda, cuda:1, mps, ...")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key with a TOML value or a string, as in optimizer.lr=0.1; can be repeated",
    )
    add(
        "--only",
        action="append",
        default=[],
        metavar="PATTERN",
        help="train only the runs whose names hold this, with *, ?, [..] and a last $; can be repeated",
    )
    add("--list", action="store_true", help="print the names of the runs, and train nothing")
    add("--download", action="store_true", help="fetch MNIST if it is missing")
    earlier = run.add_mutually_exclusive_group().add_argument
    earlier(
        "--resume", action="store_true", help="continue the run in --out, or the config's latest under runs"
    )
    earlier("--overwrite", action="store_true", help="replace an earlier run in --out")
    return parser


def _require_extra() -> None:
    if missing := [package for module, package in _EXTRA.items() if importlib.util.find_spec(module) is None]:
        raise RunError(f"torchprox run needs {', '.join(missing)}: in a clone, pip install '.[experiments]'")


def _configs(options: argparse.Namespace) -> None:
    if options.name:
        say(shipped.named(options.name).read_text("utf-8").rstrip())
    else:
        say("\n".join(f"{name:24} {toml.read(path)['title']}" for name, path in shipped.paths().items()))


def _run(options: argparse.Namespace) -> None:
    from torchprox.experiments.config import plan

    flags = {
        "seed": options.seed,
        "epochs": options.epochs,
        "device": options.device and repr(options.device),
    }
    assignments = options.set + [f"{key}={value}" for key, value in flags.items() if value is not None]
    path = options.config or plan.DIGITS
    loaded = plan.load(path, map(as_typed, assignments))
    runs = loaded.select(map(as_typed, options.only))
    if options.list:
        say("\n".join(run.folder or run.series for run in runs))
        return
    _require_extra()
    from torchprox.experiments.output import storage
    from torchprox.experiments.runner import Runner
    from torchprox.experiments.training import ranks

    with ranks.joined():
        out = options.out or ranks.from_first(storage.default_folder(path.stem, resume=options.resume))
        runner = Runner(loaded, options.data, out, options.resume, options.overwrite, options.download)
        runner.check(runs)
        if options.out is None and not options.resume:  # another process may have taken the name meanwhile
            runner.out = ranks.from_first(storage.claim_folder(path.stem) if ranks.rank() == 0 else out)
        options.out = runner.out
        if options.config is None:
            say("No config given, so this trains on the digits that scikit-learn bundles.")
        say(f"{loaded.title} -> {runner.out}")
        runner.execute(runs)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", Note)
            warnings.showwarning = Notes()
            (_run if options.command == "run" else _configs)(options)
        return 0
    except KeyboardInterrupt:
        if options.command != "run":
            return 130
        where = f" --out {options.out}" if options.out else ""
        flag = "in place of --overwrite" if options.overwrite else "added"
        status, message = 130, f"interrupted; to continue, repeat the command with --resume{where} {flag}"
    except (RunError, OSError) as error:
        status, message = 1, f"error: {error}"
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search("allocate|out of memory", str(error)):
            raise
        status, message = 1, f"error: out of memory; lower batch_size or the model's size. {error}"
    say(f"torchprox: {message}", sys.stderr)
    return status
