"""The comparison's results as Markdown tables."""

from collections.abc import Callable, Iterable

import numpy as np
from resplit import ALPHAS


def print_tables(results: dict[str, dict]) -> None:
    by_network = {network: each["methods"] for network, each in results.items()}
    methods = list(dict.fromkeys(method for each in by_network.values() for method in each))

    def table(title: str, alpha: float, cell: Callable[[dict, dict], str]) -> None:
        rows = [
            [
                method,
                *(
                    cell(each[method][str(alpha)], each["Split CP"][str(alpha)]) if method in each else ""
                    for each in by_network.values()
                ),
            ]
            for method in methods
        ]
        print(f"\n### {title}\n\n{markdown(['Method', *by_network], rows)}")

    table("Share of split CP's width (coverage), alpha = 0.1", 0.1, _share)
    for alpha in ALPHAS:
        table(f"Width ± sd (coverage ± sd), alpha = {alpha}", alpha, _absolute)
    for network, each in results.items():
        print(
            f"\n### {network}: {sum(each['seconds'].values()):.0f} s\n\n```\n"
            + "\n".join(each["notes"].values())
            + "\n```"
        )


def markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _share(found: dict, split_cp: dict) -> str:
    return f"{np.mean(found['width']) / np.mean(split_cp['width']):.3f} ({np.mean(found['coverage']):.3f})"


def _absolute(found: dict, split_cp: dict) -> str:
    width, coverage = found["width"], found["coverage"]
    return f"{np.mean(width):.0f} ± {np.std(width):.0f} ({np.mean(coverage):.3f} ± {np.std(coverage):.3f})"
