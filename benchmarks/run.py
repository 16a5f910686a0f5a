"""`run.py [SCRIPT.SECTION ...]`: run these sections of docs/benchmarks.md, or all, and rewrite it.

Each result is kept in `results/`, with the commit, the machine and the versions that gave it.
`run.py --write` only rewrites the page from those.
"""

import json
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

from common import HERE, PEERS_FOLDER, peer_python

PAGE, RESULTS = HERE.parent / "docs" / "benchmarks.md", HERE / "results"
# A marker, and the tables or the sentence under it.
BLOCK = re.compile(r"<!-- ([\w.]+) -->\n(?:(?:\|.*|Measured on .*|Not measured\.|)\n)*")
OWN = "numpy scipy numba scikit-learn dask pydineof tensorly gpboost miceforest lightgbm"
PEERS = "scikit-surprise cmfrec myfm fancyimpute pyproximal cvxpy scs"


def _output(*command):
    return subprocess.check_output(command, text=True, cwd=HERE).strip()


def _versions(python, names):
    """Of those that are installed."""
    listed = json.loads(_output(python, "-m", "pip", "list", "--format=json"))
    found = {each["name"].lower().replace("_", "-"): each["version"] for each in listed}
    return {name: found[name] for name in names.split() if name in found}


def _machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


def measure(name):
    script, section = name.split(".")
    changed = _output("git", "status", "--porcelain", "../src")
    facts = {
        "commit": _output("git", "rev-parse", "--short", "HEAD") + " with changes" * bool(changed),
        "machine": _machine(),
    }
    start, tables = time.perf_counter(), _output(sys.executable, f"{script}.py", section)
    lines = [line for line in tables.splitlines() if not line.startswith("[")]  # A peer's log.
    facts["versions"] = _versions(sys.executable, OWN)
    if (PEERS_FOLDER / "installed").exists():
        facts["versions"] |= _versions(peer_python(), PEERS)
    facts |= {"seconds": round(time.perf_counter() - start), "lines": lines}
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps(facts, indent=1, ensure_ascii=False)
    (RESULTS / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def sections():
    return [name for name in BLOCK.findall(PAGE.read_text(encoding="utf-8")) if "." in name]


def rewritten():
    """The page, with each block as the results have it."""
    files = {name: RESULTS / f"{name}.json" for name in sections()}
    found = {name: json.loads(file.read_bytes()) for name, file in files.items() if file.exists()}

    def each(fact):
        return "; ".join(dict.fromkeys(map(fact, found.values())))

    pairs = (pair for one in found.values() for pair in one["versions"].items())
    versions = ", ".join(dict.fromkeys(map(" ".join, pairs)))
    blocks = {
        name: "\n".join(line for line in result["lines"] if not line.startswith(" "))
        for name, result in found.items()
    }
    blocks["provenance"] = (
        f"Measured on {each(lambda one: one['machine'])}, in "
        f"{sum(result['seconds'] for result in found.values()) / 60:.0f} minutes. With {versions}."
    )
    return BLOCK.sub(
        lambda at: f"<!-- {at[1]} -->\n\n{blocks.get(at[1], 'Not measured.')}\n\n",
        PAGE.read_text(encoding="utf-8"),
    )


if __name__ == "__main__":
    names = [] if sys.argv[1:] == ["--write"] else sys.argv[1:] or sections()
    if unknown := set(names) - set(sections()):
        sys.exit(f"No section {', '.join(unknown)}. Choose from: {', '.join(sections())}.")
    for name in names:
        print(name, flush=True)
        measure(name)
    PAGE.write_text(rewritten(), encoding="utf-8")
