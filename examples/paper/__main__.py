"""Run the paper's experiments: print their numbers, and save those and the figures."""

import argparse
import json
from functools import partial
from pathlib import Path

from examples.paper import drivers, pictures, programs

SYNTHETIC = (
    drivers.uniform_rank,
    programs.clusters,
    programs.residual,
    drivers.algorithm1,
    drivers.subspace,
    drivers.algorithm2,
    programs.outliers,
    programs.clustering,
)
# Each of these names the option that locates its data, and the files that a folder must hold.
REAL = {
    pictures.faces: ("data", ["yaleb_six_192x168.npz"]),
    pictures.face_choices: ("data", ["yaleb_48x42.npz"]),
    pictures.video: ("data", list(pictures.CUTS)),
    pictures.background: ("camera", [""]),
}


def main(arguments=None):
    experiments = {experiment.__name__: experiment for experiment in (*SYNTHETIC, *REAL)}
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(experiments)}; default: all")
    parser.add_argument("--data", type=Path, help="a folder with the faces and the cartoons")
    parser.add_argument(
        "--camera", type=Path, help="a video from a fixed camera, such as vtest.avi"
    )
    parser.add_argument("-o", "--out", type=Path, default=Path("out/paper"))
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in experiments]:
        parser.error(f"no experiment is called {unknown[0]}; choose from {', '.join(experiments)}")

    runs = {}
    for name in options.names or experiments:
        runs[name] = partial(experiments[name], options.out)
        if experiments[name] not in REAL:
            continue
        option, files = REAL[experiments[name]]
        if (source := getattr(options, option)) is None:
            if options.names:
                parser.error(f"{name} needs --{option}")
            print(f"{name}: skipped, it needs --{option}")
            del runs[name]
        elif absent := [source / file for file in files if not (source / file).is_file()]:
            parser.error(f"{name} needs the file {absent[0]}")
        else:
            runs[name] = partial(runs[name], source)

    options.out.mkdir(parents=True, exist_ok=True)
    for name, run in runs.items():
        print(f"\n{name}: {experiments[name].__doc__}", flush=True)
        results = run()
        for key, value in results.items():
            print(f"  {key}: {_brief(value)}", flush=True)
        (options.out / f"{name}.json").write_text(json.dumps(results, indent=1))
    print(f"\nFigures are in {options.out}")


def _brief(value):
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_brief(part)}" for key, part in value.items()) + ")"
    if isinstance(value, list):
        return " ".join(map(_brief, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
