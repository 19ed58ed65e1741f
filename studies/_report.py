"""What every study shares: its options, its figures, and its table of claims."""

import argparse
import sys
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# Okabe and Ito's palette, as in evodyn's own figures.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, INK, GREY, PALE = "#E69F00", "#56B4E9", "#1A1A1A", "#7F7F7F", "#D9D9D9"
STYLE = {
    "axes.prop_cycle": plt.cycler(color=[BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "legend.fontsize": "small",
    "legend.edgecolor": "none",
}


class Claim(NamedTuple):
    """One row of the table."""

    claim: str
    paper: str
    ours: str
    verdict: str
    holds: bool


class Study:
    """The run of one study. Make it first, and end the script with `finish()`."""

    def __init__(self, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="use coarse grids")
        parser.add_argument(
            "--out", type=Path, default=Path("out/studies"), metavar="DIR", help="%(default)s"
        )
        options = parser.parse_args()
        try:
            options.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write to {options.out}: {error.strerror}")
        self.name = Path(sys.argv[0]).stem
        self.title = description.strip().splitlines()[0]
        self.quick, self.out = options.quick, options.out
        self.claims = []
        self._started = time.monotonic()
        plt.switch_backend("agg")
        plt.rcParams.update(STYLE)

    def pick(self, full, quick):
        """The setting for this run: `quick` under --quick, and otherwise `full`."""
        return quick if self.quick else full

    def step(self, text):
        """Say on standard error what comes next."""
        elapsed = time.monotonic() - self._started
        print(f"[{self.name} {elapsed:4.0f} s] {text}", file=sys.stderr, flush=True)

    def check(self, claim, paper, ours, holds, *, verdict="agrees"):
        """Record a claim. The study fails unless `holds` is true throughout.

        Where the paper is wrong or we differ, `verdict` says so and `holds` tests our finding.
        """
        holds = np.asarray(holds)
        # Neither NaN nor an empty selection may pass for a confirmation.
        passed = holds.size > 0 and bool(np.all(holds == True))  # noqa: E712
        verdict = verdict if passed else "FAILED"
        self.claims.append(Claim(claim, _shown(paper), _shown(ours), verdict, passed))

    def close(self, claim, paper, ours, *, rtol=1e-6, atol=0.0, verdict="agrees"):
        """Record that our numbers are the paper's, within the tolerances."""
        holds = np.isclose(ours, paper, rtol=rtol, atol=atol)
        self.check(claim, paper, ours, holds, verdict=verdict)

    def save(self, figure, name):
        """Write the figure as a small <study>-<name>.png, and in a full run also as a PDF."""
        stem = f"{self.name}-{name}"
        if not self.quick:
            figure.savefig(self.out / f"{stem}.pdf")
        path = self.out / f"{stem}.png"
        figure.savefig(path, dpi=120)
        plt.close(figure)
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(
                256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
            )
        small.save(path, optimize=True)

    def finish(self):
        """Print the table, write it as <study>.md, and exit: with 1 if a check failed."""
        headings = ("Claim", "Paper", "Ours", "Verdict")
        table = Table(*headings, title=Text(self.title), box=box.SIMPLE_HEAD, leading=1)
        lines = ["| " + " | ".join(headings) + " |", "|---" * len(headings) + "|"]
        for claim in self.claims:
            table.add_row(*map(Text, claim[:4]), style=None if claim.holds else "bold red")
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in claim[:4]) + " |")
        (self.out / f"{self.name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
        sys.stdout.reconfigure(errors="backslashreplace")  # for a Windows code page
        Console(width=None if sys.stdout.isatty() else 140).print(table)
        passed = sum(claim.holds for claim in self.claims)
        print(f"{passed} of {len(self.claims)} checks passed. The figures are in {self.out}.")
        sys.exit(0 if 0 < passed == len(self.claims) else 1)


def _shown(value):
    """Text as it is, and numbers to six digits."""
    if isinstance(value, str):
        return value
    return ", ".join(f"{number:.6g}" for number in np.ravel(np.asarray(value, dtype=float)))
