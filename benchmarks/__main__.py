"""Print the tables of docs/performance.md: all of them, or the ones named."""

import argparse
import importlib
from typing import Any

TABLES = {
    "figure7": "ensembles.figure_7",
    "accuracy": "ensembles.work_against_accuracy",
    "models": "ensembles.other_models",
    "events": "events.measure",
    "space": "space.measure",
    "noises": "noises.measure",
    "delays": "delays.noise_free",
    "noisy-delays": "delays.noisy",
    "filtering": "filtering.measure",
    "hard": "analyses.hard_questions",
    "gallery": "analyses.gallery",
    "theorems": "proofs.theorems",
    "formulas": "proofs.formulas",
    "waits": "waits.measure",
    "scaling": "scaling.measure",
    "explorers": "explorers.measure",
    "interact": "explorers.against_interact",
    "lessons": "lessons.measure",
}


def markdown(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    names = parser.parse_args().tables or list(TABLES)
    for name in set(names) - set(TABLES):
        parser.error(f"there is no table {name}; choose from {', '.join(TABLES)}")
    for name in names:
        module, function = TABLES[name].split(".")
        rows = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        print(f"\n## {name}\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
