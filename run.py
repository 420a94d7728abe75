"""Sets the project up in .venv if need be, then runs a job or the tests.

python3 run.py train --flagfile=experiments/configs/quick.flags
python3 run.py test
python3 run.py test --lowest   # Or --newest: with the libraries at that end of what we allow.
"""

import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENDS = ("--lowest", "--newest")


def lowest_versions() -> list[str]:
    """Of each library that the package itself needs."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["delta"]]
    return [requirement.replace(">=", "==") for requirement in needed]


def install(extra: str, end: str = "") -> str:
    """Gives a Python that has the project. Each of the `ENDS` has a folder of its own."""
    venv = ROOT / f".venv{end[1:]}"
    python = venv / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    state = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)
    stamp = venv / f"installed-{extra or 'main'}-{hashlib.sha256(state).hexdigest()[:12]}"
    if stamp.exists() and python.exists() and end != "--newest":
        return str(python)
    print(f"installing into {venv}; this takes a minute or two, once", file=sys.stderr, flush=True)
    target = f"{ROOT}[{extra}]" if extra else str(ROOT)
    # Python compiles what it imports, which is a small part of what is installed.
    options = [
        "--disable-pip-version-check",
        *([] if sys.dont_write_bytecode else ["--no-compile"]),
        *(lowest_versions() if end == "--lowest" else []),
    ]
    create = [sys.executable, "-m", "venv", *(["--clear"] if end else []), str(venv)]
    steps = {
        f"create {venv.name} (on Debian, install python3-venv)": create,
        "install the dependencies": [str(python), "-m", "pip", "install", *options, "-e", target],
    }
    for purpose, command in steps.items():
        if subprocess.call(command, stdout=sys.stderr):
            sys.exit(f"error: could not {purpose}")
    stamp.touch()
    return str(python)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script runs before anything checks)
        sys.exit("error: qboost-jax needs Python 3.11 or newer")
    if sys.platform == "darwin" and platform.machine() == "x86_64":
        sys.exit("error: JAX has no build for Intel Macs; on Apple silicon, use an arm64 Python")
    arguments = sys.argv[1:]
    if arguments[:1] == ["test"]:
        python = install("test", next((x for x in arguments if x in ENDS), ""))
        os.chdir(ROOT)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads hold up the workers.
        workers = ["-n", "2", "--dist=loadfile", "--no-loadscope-reorder"]
        command = [python, "-m", "pytest", *workers, *(x for x in arguments[1:] if x not in ENDS)]
    else:
        command = [install(""), str(ROOT / "qboost_cli.py"), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)  # So that signals reach the job itself.


if __name__ == "__main__":
    main()
